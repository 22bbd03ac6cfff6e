import numpy as np
import pytest

from podstep import PodstepError
from podstep_builder.runs.source import study_source
from podstep_builder.study.design import design, input_signals
from podstep_builder.study.sampling import latin_hypercube
from podstep_builder.study.signals import on_solver_steps
from studies import DECAY, write_study

DRIVEN = (
    DECAY.replace("steps = 4", "steps = 200")
    + """
[parameters.sink]
range = [-1, -0.01]
scale = "log"
[inputs]
held = { range = [0, 40] }
ramped = { range = [-1, 1], interpolation = "linear" }
[sampling]
"""
)


def keys(folder, sampling):
    cases = study_source(write_study(folder, DRIVEN + sampling)).cases
    assert len({case.key() for case in cases}) == len(cases)
    return {(case.role, case.key()) for case in cases}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("runs = 7", "runs = 8"),
        ("runs = 40", "runs = 73"),
        ("test = 3", "test = 20"),
        ("runs = 5", "runs = 5\nextra = [{rate = 1.5, sink = -0.5}]"),
        ("method = 'latin'\nruns = 10", "method = 'latin'\nruns = 40"),
        ("method = 'grid'\nlevels = 4", "method = 'grid'\nlevels = [7, 10]"),
        ("budget = 30", "budget = 90"),
    ],
)
def test_a_larger_design_keeps_every_earlier_run(tmp_path, before, after):
    assert keys(tmp_path, before) < keys(tmp_path, after)


def test_the_fit_and_the_outputs_change_no_run(tmp_path):
    other = "[fit]\nseed = 3\nrank = 2\n[outputs.tip]\nnode = 1\n[paper]\nepochs = 2"
    assert keys(tmp_path, "") == keys(tmp_path / "moved", other)
    assert not keys(tmp_path, "method = 'latin'") & keys(tmp_path, "method = 'latin'\nseed = 1")


@pytest.mark.parametrize("count", [1, 7, 12, 64])
def test_a_latin_hypercube_has_a_point_in_every_slice(count):
    slices = np.floor(count * latin_hypercube(count, 3, np.random.default_rng(0)))
    np.testing.assert_array_equal(np.sort(slices, axis=0).T, [np.arange(count)] * 3)


def test_a_grid_is_even_in_the_logarithm_of_a_negative_range(tmp_path):
    runs = design(write_study(tmp_path, DRIVEN + "method = 'grid'\nlevels = [2, 3]"), 0)
    expected = [(rate, sink) for rate in (1, 2) for sink in (-1, -0.1, -0.01)]
    np.testing.assert_allclose(runs["train"], expected, rtol=1e-15)
    assert len(np.unique(np.vstack(list(runs.values())), axis=0)) == 6 + 8 + 8


def test_the_default_design_reaches_the_corners(tmp_path):
    points = set(map(tuple, design(write_study(tmp_path, DRIVEN), 0)["train"]))
    assert points > {(1, -1), (1, -0.01), (2, -1), (2, -0.01)}


def test_a_study_in_which_nothing_varies_is_solved_once(tmp_path):
    assert len(study_source(write_study(tmp_path, DECAY.replace("[1, 2]", "[1, 1]"))).cases) == 1


def test_a_budget_leaves_runs_to_place_or_says_why_not(tmp_path):
    assert len(keys(tmp_path, "budget = 60")) <= 40
    with pytest.raises(PodstepError, match="30 to train"):
        keys(tmp_path, "budget = 20\nruns = 30")


def test_signals_cover_the_corners_and_dwell_both_briefly_and_long(tmp_path):
    study = write_study(tmp_path, DRIVEN + "runs = 40")
    signals = np.array(input_signals(study, design(study, 0)["train"], "train", 0))
    assert set(map(tuple, signals.reshape(-1, 2))) > {(0, -1), (0, 1), (40, -1), (40, 1)}
    np.testing.assert_array_equal(np.abs(signals - [20, 0]).max(axis=(0, 1)), [20, 1])
    switches = [np.flatnonzero(np.diff(run[:, 0], prepend=-1, append=-1)) for run in signals]
    dwells = np.concatenate([np.diff(times) for times in switches])
    assert np.histogram(dwells, [1, 2, 5, 15, 50, 150, 202])[0].min() >= 3


def test_inputs_are_held_or_ramped_between_saved_times(tmp_path):
    tables = list(write_study(tmp_path, DRIVEN).inputs.values())
    refined = on_solver_steps(np.array([[0.0, 0], [4, 1], [8, 0]]), tables, 2)
    np.testing.assert_array_equal(refined.T, [[0, 0, 4, 4, 8], [0, 0.5, 1, 0.5, 0]])
