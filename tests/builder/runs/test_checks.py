import numpy as np
import pytest

from data_files import counted
from podstep import PodstepError
from podstep.variables import Field
from podstep_builder.runs.checks import checked
from podstep_builder.runs.meshes.weights import layout_of
from podstep_builder.runs.run import FullRun

LAYOUT = layout_of([Field("p", "", 0, 2), Field("v", "", 2, 6, components=2)])


def run_at(times, snapshots=None):
    snapshots = counted(len(times), 6) if snapshots is None else snapshots
    return FullRun("A", LAYOUT, np.empty(0), np.array(times), counted(len(times), 1), snapshots)


@pytest.mark.parametrize(
    "times",
    [[5, 5.1 + 1e-12, 5.2], [0, 0.01, 0.03, 0.1, 0.25, 1], [0, 1e-12, 1e-9, 1], [1e9, 1e9 + 1e-3]],
)
def test_increasing_times_are_accepted_as_they_are_without_a_copy(times):
    run = run_at(times)
    result = checked(run)
    assert result.times.tolist() == times
    assert np.shares_memory(result.snapshots, run.snapshots)
    assert not result.notes


@pytest.mark.parametrize(
    ("times", "kept"),
    [
        ([0, 1, 2, 2, 3], [0, 1, 3, 4]),
        ([0, 1, 2, 3, 2, 3, 4], [0, 1, 4, 5, 6]),
        ([0, 0.3, 0.1 + 0.2, 0.6], [0, 2, 3]),
        ([0, 1, 2, 3, 2.4, 3.4], [0, 1, 2, 4, 5]),
    ],
)
def test_a_restart_keeps_the_later_snapshots(times, kept):
    run = run_at(times)
    result = checked(run)
    np.testing.assert_array_equal(result.snapshots, run.snapshots[kept])
    np.testing.assert_array_equal(result.inputs, run.inputs[kept])
    assert "restart" in result.notes[0]


def test_snapshots_in_the_order_of_their_names_are_sorted():
    times = sorted(range(12), key=str)
    assert checked(run_at(times)).times.tolist() == list(range(12))


@pytest.mark.parametrize("times", [[9, 5, 4, 1, 0], [0, np.nan, 2], [1, 1]])
def test_times_that_make_no_run_are_refused(times):
    with pytest.raises(PodstepError, match="Run A"):
        checked(run_at(times))


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite"), (1j, "complex")]
)
def test_a_bad_value_is_refused_with_its_run_time_and_field(value, word):
    snapshots = counted(3, 6).astype(type(value))
    snapshots[1, 5] = value
    with pytest.raises(PodstepError, match=f"Run A, time 0.5: field `v` is {word}.* node 1"):
        checked(run_at([0, 0.5, 1], snapshots))


def test_complex_numbers_without_an_imaginary_part_are_real():
    assert checked(run_at([0, 1], counted(2, 6) + 0j)).snapshots.dtype == np.float64
