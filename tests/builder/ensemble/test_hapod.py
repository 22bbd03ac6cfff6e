"""The ensemble against a direct SVD of all snapshots, with dense weights."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from made_runs import layout_of, mass_matrix, pulse, snapshots_of, source_of
from podstep_builder.basis.lift import lift
from podstep_builder.basis.pod import field_errors, pod, run_weights
from podstep_builder.ensemble.gather import gather
from podstep_builder.ensemble.hapod.product import BLOCK, InnerProduct


def squares(rows, weights):
    return np.sum((weights @ rows.T).T * rows, axis=1)


@st.composite
def studies(draw):
    """Runs of many lengths and sizes, with decaying spectra and any mix of first snapshots."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    nodes = draw(st.integers(1, 50))
    diagonal = sparse.csr_array(sparse.diags_array(10 ** rng.uniform(-4, 0, nodes)))
    weights = draw(st.sampled_from([mass_matrix(nodes), diagonal]))
    shapes = rng.normal(size=(30, nodes)) * draw(st.floats(0.05, 0.9)) ** np.arange(30)[:, None]
    starts = rng.normal(size=(3, nodes)) * draw(st.sampled_from([0, 1e-3, 1]))
    runs = []
    for times in draw(st.lists(st.sampled_from([2, 3, 12, 40, 300]), min_size=1, max_size=5)):
        moves = rng.normal(size=(times, 30)) @ shapes * 10.0 ** draw(st.integers(-5, 1))
        runs.append(starts[draw(st.integers(0, 2))] + (moves - moves[0]))
    return runs, weights, draw(st.sampled_from([1e-2, 1e-4, 1e-7]))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(studies())
def test_every_run_is_projected_on_an_orthonormal_frame_to_the_accuracy(study):
    runs, weights, tolerance = study
    ensemble = gather(source_of(runs, layout_of(weights)), tolerance=tolerance)
    (frame,) = ensemble.frames
    np.testing.assert_allclose(frame.T @ weights @ frame, np.eye(frame.shape[1]), atol=1e-11)
    starts = {}
    for snapshots, run in zip(runs, ensemble.runs, strict=True):
        moved = squares(snapshots - snapshots[0], weights).sum()
        whole = squares(snapshots - ensemble.origin, weights).sum()
        missed = squares(snapshots - snapshots_of(ensemble, run), weights)
        allowed = (tolerance / 100) ** 2 + 6e-14
        assert missed.sum() <= 1.1 * allowed * max(moved, 1e-4 * whole)
        rounding = 3e-14 * (moved + whole) + 4e-7 * np.sqrt(missed.sum() * moved)
        np.testing.assert_allclose(run.leftover[:, 0], missed, rtol=0, atol=rounding)
        projection = (snapshots - ensemble.origin) @ weights @ frame
        assert np.linalg.norm(run.coordinates - projection) <= 2e-7 * np.sqrt(moved + whole)
        first = run.coordinates[0].tolist()
        assert starts.setdefault(snapshots[0].tobytes(), first) == first


@settings(max_examples=30, deadline=None, derandomize=True)
@given(studies())
def test_singular_values_are_those_of_a_direct_svd(study):
    runs, weights, _ = study
    ensemble = gather(source_of(runs, layout_of(weights)), tolerance=1e-6)
    reference = np.mean([snapshots[0] for snapshots in runs], axis=0)
    blocks = [(snapshots - reference) @ np.linalg.cholesky(weights.toarray()) for snapshots in runs]
    evened = run_weights(np.array([np.linalg.norm(block) for block in blocks]))
    direct = np.linalg.svd(np.vstack([w * b for w, b in zip(evened, blocks, strict=True)]))[1]
    values = pod(ensemble, ensemble.runs).singular_values
    np.testing.assert_allclose(
        np.pad(values, (0, len(direct) - len(values))), direct, atol=1e-6 * direct[0]
    )


@pytest.mark.parametrize("shuffled", [False, True])
def test_inner_products_by_blocks_are_the_plain_ones(shuffled):
    rng, nodes = np.random.default_rng(0), 5 * BLOCK + 7
    order = rng.permutation(nodes) if shuffled else np.arange(nodes)
    weights = mass_matrix(nodes)[order][:, order]
    rows, others, offset = rng.normal(size=(4, nodes)), rng.normal(size=(3, nodes)), order / nodes
    product, moved = InnerProduct(weights), rows - offset
    np.testing.assert_allclose(product(rows, others, offset), moved @ weights @ others.T)
    np.testing.assert_allclose(product(rows, offset=offset), moved @ weights @ moved.T)


@pytest.mark.parametrize(
    "saved",
    [lambda x: x.astype(np.float32), np.vectorize(lambda x: float(f"{x:.6g}"))],
    ids=["float32", "six digits"],
)
def test_rounding_of_saved_values_adds_no_columns(saved):
    runs = [293.15 + 30 * pulse(speed) for speed in np.linspace(0, 0.4, 8)]
    clean, rounded = gather(source_of(runs)), gather(source_of([saved(run) for run in runs]))
    assert rounded.frames[0].shape[1] <= clean.frames[0].shape[1]
    for truth, run in zip(runs, rounded.runs, strict=True):
        rounding = np.linalg.norm(saved(truth) - truth)
        assert np.linalg.norm(snapshots_of(rounded, run) - truth) < 3 * rounding


@pytest.mark.parametrize(("kind", "noise"), [(np.float64, 1e-14), (np.float32, 3e-8)])
def test_a_field_that_never_varies_has_no_columns_and_no_error(kind, noise):
    rng = np.random.default_rng(0)
    runs = [
        np.hstack([pulse(speed), 101325.3 * (1 + noise * rng.normal(size=(30, 40)))]).astype(kind)
        for speed in (0.1, 0.2, 0.3)
    ]
    ensemble = gather(source_of(runs, layout_of(120, 40)))
    basis = pod(ensemble, ensemble.runs)
    assert ensemble.frames[1].shape == (40, 0)
    for run in ensemble.runs:
        assert field_errors(ensemble, basis, run, basis.project(run)).max() < 1e-5
    np.testing.assert_allclose(lift(ensemble, basis).reference[120:], 101325.3, rtol=1e-6)


def test_a_field_that_differs_only_between_runs_has_a_column_for_each_pattern():
    pattern = np.random.default_rng(0).uniform(1, 2, 120)
    runs = [np.tile(k * pattern, (5, 1)).astype(np.float32) for k in np.linspace(1, 2, 9)]
    assert gather(source_of(runs)).frames[0].shape[1] == 1


def test_small_entries_that_move_are_not_lost_beside_a_large_one_that_does_not():
    run = (1e-3 * pulse(0.3)).astype(np.float32)
    run[:, 0] = 1e6
    ensemble = gather(source_of([run]))
    assert np.abs(snapshots_of(ensemble, ensemble.runs[0]) - run).max() < 1e-8


def test_a_small_signal_on_a_large_offset_is_kept():
    runs = [1e5 + 1e-3 * pulse(speed) for speed in (0.1, 0.3)]
    ensemble = gather(source_of(runs))
    assert np.abs(snapshots_of(ensemble, ensemble.runs[1]) - runs[1]).max() < 1e-8


def test_noise_fills_a_capped_frame_without_displacing_the_signal():
    rng = np.random.default_rng(0)
    clean = [size * pulse(0.05 * i, 600, 60) for i, size in enumerate([1, 0, 1, 1, 0, 0, 1, 1])]
    runs = [run + 1e-3 * rng.normal(size=run.shape) for run in clean]
    ensemble = gather(source_of(runs))
    (frame,) = ensemble.frames
    assert frame.shape == (600, 300)
    assert "more than 300 modes" in ensemble.notes[0]
    for snapshots, run in zip(runs, ensemble.runs, strict=True):
        missed = np.sum((snapshots - snapshots_of(ensemble, run)) ** 2, axis=1)
        np.testing.assert_allclose(run.leftover[:, 0], missed, rtol=1e-3, atol=1e-9)
    moves = clean[-1] - clean[0][0]
    assert np.linalg.norm(moves - moves @ frame @ frame.T) < 3e-3 * np.linalg.norm(moves)


def test_a_single_long_run_that_reaches_the_cap_says_so():
    run = np.random.default_rng(0).normal(size=(400, 320))
    ensemble = gather(source_of([run]))
    assert "more than 300 modes" in ensemble.notes[0]
    missed = np.sum((run - snapshots_of(ensemble, ensemble.runs[0])) ** 2, axis=1)
    np.testing.assert_allclose(ensemble.runs[0].leftover[:, 0], missed, atol=1e-8)


def test_many_runs_need_hardly_more_columns_than_a_few():
    speeds = np.random.default_rng(0).uniform(0, 0.4, 300)
    few, many = (gather(source_of([pulse(s, 60, 12) for s in speeds[:n]])) for n in (10, 300))
    assert many.frames[0].shape[1] <= 1.3 * few.frames[0].shape[1]


@pytest.mark.parametrize("first_weights", [120, mass_matrix(120)], ids=["diagonal", "mass"])
def test_a_lifted_basis_is_orthonormal_and_projects_as_the_ensemble_does(first_weights):
    runs = [
        np.hstack([1e5 + 1e4 * (1 + s) * pulse(s), 1e-3 * pulse(-s, 50)]) for s in (0.1, 0.2, 0.3)
    ]
    ensemble = gather(source_of(runs, layout_of(first_weights, 50)))
    basis = pod(ensemble, ensemble.runs).truncated(6)
    space = lift(ensemble, basis)
    stored = space.weights
    assert (stored.columns is None) == isinstance(first_weights, int)
    if stored.columns is None:
        weights = sparse.diags_array(stored.values)
    else:
        weights = sparse.csr_array((stored.values, stored.columns, stored.row_starts))
    np.testing.assert_allclose(space.basis.T @ weights @ space.basis, np.eye(6), atol=1e-11)
    coefficients = (runs[1] - space.reference) @ weights @ space.basis
    np.testing.assert_allclose(coefficients, basis.project(ensemble.runs[1]), atol=1e-6)
