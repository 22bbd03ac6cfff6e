"""Snapshots without times are a steady sweep only where something shows that."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from data_files import SQUARES, counted, field_of, refusal, run_in, runs_in, write_vtu, written

K = np.linspace(1, 3, 8)
VALUES = np.exp(-np.outer(K, np.linspace(0, 1, 30)))
PAIRS = np.column_stack([K, K**2])


def saved(folder, **arrays):
    np.savez(folder / "data.npz", **arrays)
    return folder / "data.npz"


def assert_sweep(runs, values=VALUES, parameters=K):
    assert_array_equal([run.snapshots for run in runs], values.reshape(len(values), 1, -1))
    assert_array_equal([run.parameters for run in runs], parameters.reshape(len(values), -1))


@pytest.mark.parametrize(
    ("arrays", "options", "parameters"),
    [
        ({"snapshots": VALUES, "parameters": K[:, None]}, {}, K),
        ({"snapshots": VALUES[:, None], "parameters": K}, {}, K),
        ({"snapshots": VALUES, "parameters": K, "parameter_names": ["k"]}, {}, K),
        ({"snapshots": VALUES, "parameters": PAIRS, "times": [0.0]}, {}, PAIRS),
        ({"T": VALUES.T, "mu": PAIRS.T}, {}, PAIRS),
        ({"snapshots": VALUES, "parameters": K}, {"steady": True}, K),
        ({"T": VALUES, "k": K}, {"steady": True}, K),
        ({"T": VALUES.T, "k": K}, {"axes": "nodes, runs"}, K),
    ],
)
def test_an_array_without_a_time_axis_is_a_sweep(tmp_path, arrays, options, parameters):
    assert_sweep(runs_in(saved(tmp_path, **arrays), **options), VALUES, parameters)


def test_a_long_vector_of_parameters_tells_the_runs_in_matlabs_order(tmp_path):
    values, k = counted(20, 7), np.arange(20.0)
    savemat(tmp_path / "data.mat", {"U": values.T, "mu": k})
    assert_sweep(runs_in(tmp_path / "data.mat"), values, k)


def test_rows_in_no_order_are_runs_and_named_vectors_their_parameters(tmp_path):
    order = [0, 7, 2, 5, 1, 6, 3, 4]
    assert_sweep(runs_in(saved(tmp_path, T=VALUES[order], k=K[order])), VALUES[order], K[order])


def test_points_tell_the_components_and_the_grid_of_steady_fields(tmp_path):
    velocity, pressure = counted(8, 6, 2), counted(8, 6)
    runs = runs_in(saved(tmp_path, U=velocity, p=pressure, points=SQUARES, parameters=PAIRS))
    assert [(f.name, f.components) for f in runs[0].layout.fields] == [("U", 2), ("p", 1)]
    assert_array_equal(field_of(runs[3], "U"), velocity[3].reshape(1, -1))
    grid = counted(8, 5, 4)
    path = saved(tmp_path, T=grid, x=np.arange(5.0), y=np.arange(4.0), parameters=K)
    assert_sweep(runs_in(path), grid)


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"snapshots": VALUES}, {}),
        ({"snapshots": VALUES, "parameters": [1.0, 2.0]}, {}),
        ({"snapshots": VALUES[:, :3], "parameters": [1.0, 2.0, 3.0]}, {}),
        ({"snapshots": VALUES, "parameters": K, "times": K}, {}),
        ({"snapshots": VALUES, "parameters": K, "parameter_names": list("abcdefgh")}, {}),
        ({"snapshots": VALUES, "parameters": K}, {"dt": 0.1}),
        ({"snapshots": VALUES, "parameters": K}, {"steady": False}),
        ({"snapshots": VALUES, "clock": K - 1}, {}),
        ({"snapshots": VALUES, "power": np.sin(K)}, {}),
    ],
)
def test_one_run_in_time_stays_that(tmp_path, arrays, options):
    run = run_in(saved(tmp_path, **arrays), **options)
    assert_array_equal(run.snapshots, arrays["snapshots"])


@pytest.mark.parametrize(
    ("arrays", "remedy"),
    [
        ({"snapshots": VALUES, "parameters": K}, "--steady or --no-steady"),
        ({"T": VALUES, "k": K}, "--steady or --no-steady"),
        ({"T": VALUES[:, :8], "mu": PAIRS}, "runs from the nodes"),
    ],
)
def test_where_only_a_guess_would_tell_it_asks(tmp_path, arrays, remedy):
    assert remedy in refusal(saved(tmp_path, **arrays))


def _csv(path, row):
    lines = (f"{x},{y},{value}\n" for (x, y), value in zip(SQUARES, row, strict=True))
    written(path, "x,y,T [K]\n" + "".join(lines))


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("npy", np.save),
        ("npz", lambda path, row: np.savez(path, T=row, points=SQUARES)),
        ("txt", np.savetxt),
        ("csv", _csv),
        ("vtu", lambda path, row: write_vtu(path, {"T": row})),
    ],
)
def test_a_table_of_files_with_one_snapshot_each_is_a_sweep(tmp_path, suffix, write):
    values = counted(8, 6)
    for number, row in enumerate(values):
        write(tmp_path / f"case_{number}.{suffix}", row)
    lines = "".join(f"case_{number}.{suffix},{k}\n" for number, k in enumerate(K))
    assert_sweep(runs_in(written(tmp_path / "runs.csv", "file,k\n" + lines)), values)


def test_groups_of_one_snapshot_with_parameters_are_a_sweep(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        for number, (k, row) in enumerate(zip(K, VALUES, strict=True)):
            file[f"run_{number}/T"], file[f"run_{number}"].attrs["k"] = row, k
    assert_sweep(runs_in(tmp_path / "data.h5"))


def test_a_stationary_sweep_of_comsol_is_one(tmp_path):
    text = "% Dimension,1\n% X,T (K) @ k=1,T (K) @ k=2.5\n0,1,4\n1,2,5\n2,3,6\n"
    runs = runs_in(written(tmp_path / "sweep.csv", text))
    assert_sweep(runs, np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([1, 2.5]))


def test_steady_takes_the_last_iteration_of_each_run(tmp_path):
    iterations = np.stack([0 * VALUES, VALUES / 2, VALUES], axis=1)
    path = saved(tmp_path, snapshots=iterations, times=[0, 100, 163], parameters=K)
    assert_sweep(runs_in(path, steady=True))
