from dataclasses import replace

import numpy as np
import pytest

from made_runs import layout_of, mass_matrix, pulse, source_of
from podstep_builder.basis.lift import lift
from podstep_builder.ensemble.gather import gather
from podstep_builder.fit.paper.basis import two_stage_pod
from podstep_builder.problems import example_study
from podstep_builder.runs.source import study_source
from podstep_builder.study.paper import PaperSettings

MASS = mass_matrix(120)
RUNS = [pulse(speed) for speed in (0.1, 0.2, 0.3, 0.4)]


@pytest.fixture(scope="module")
def ensemble():
    return gather(source_of(RUNS, layout_of(MASS)), tolerance=1e-8, jobs=1)


def test_the_basis_is_that_of_the_papers_algorithm_on_whole_snapshots(ensemble):
    def pod(columns, tolerance):
        modes, values, _ = np.linalg.svd(columns, full_matrices=False)
        left_out = 1 - np.cumsum(values**2) / np.sum(values**2)
        return modes[:, : np.argmax(left_out <= tolerance) + 1]

    root = np.linalg.cholesky(MASS.toarray()).T
    expected = pod(np.hstack([pod(root @ (run - run[0]).T, 1e-3) for run in RUNS]), 1e-5)
    paper = PaperSettings(time_tolerance=1e-3, parameter_tolerance=1e-5)
    space = lift(ensemble, two_stage_pod(ensemble, ensemble.runs, paper))
    overlaps = np.abs(expected.T @ root @ space.basis)
    np.testing.assert_allclose(overlaps, np.eye(expected.shape[1]), atol=1e-5)
    np.testing.assert_allclose(space.reference, RUNS[0][0], atol=1e-12)


@pytest.mark.parametrize("rank", [2, 9])
def test_a_given_rank_overrides_both_tolerances(ensemble, rank):
    loose = PaperSettings(time_tolerance=0.5, parameter_tolerance=0.5)
    assert two_stage_pod(ensemble, ensemble.runs, loose, rank).rank == rank


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rank"), [("advection1d", 8), ("advection2d", 7), ("nonaffine", 7)]
)
def test_the_papers_tolerances_give_the_papers_ranks(name, rank):
    study = example_study(name)
    source = study_source(study)
    ensemble = gather(replace(source, cases=[c for c in source.cases if c.role == "train"]), jobs=1)
    assert two_stage_pod(ensemble, ensemble.runs, study.paper).rank == rank
