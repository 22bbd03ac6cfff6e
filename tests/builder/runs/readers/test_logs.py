import numpy as np
import pytest
from numpy.testing import assert_array_equal

from data_files import names_of, refusal, run_in, runs_in, written
from podstep_builder.runs.readers import open_data
from podstep_builder.study.data import DataOptions

LOG = """\
time [s],heater [W],T_case [degC],flow (l/min),remark
0,0,20,1,start
2,5,20.5,1.5,
4,5,22,1.25,
"""


def log_of(times):
    return "when,u,y\n" + "".join(f"{time},{k},{k + 1}\n" for k, time in enumerate(times))


def test_named_columns_are_inputs_and_each_other_one_a_field(tmp_path):
    path = written(tmp_path / "rig.csv", LOG)
    source, run = (
        open_data(path, DataOptions(inputs=["Heater"])),
        run_in(path, inputs=["heater [W]"]),
    )
    assert [(u.name, u.unit) for u in source.inputs] == [("heater", "W")]
    assert [(f.name, f.unit) for f in run.layout.fields] == [("T_case", "degC"), ("flow", "l/min")]
    assert source.measured == ("T_case", "flow") and run.layout.time_unit == "s"
    assert_array_equal(run.times, [0, 2, 4])
    assert_array_equal(run.inputs, [[0], [5], [5]])
    assert_array_equal(run.snapshots, [[20, 1], [20.5, 1.5], [22, 1.25]])
    assert names_of(run_in(path, inputs=["heater"], fields=["flow"])) == ["flow"]


def test_a_column_run_parts_runs_and_constant_columns_are_parameters(tmp_path):
    text = "run,t,fan,u,y\nA,0,1,0,1\nA,1,1,1,2\nB,0,3,0,4\nB,1,3,0,6\n"
    runs = runs_in(written(tmp_path / "rig.csv", text), inputs=["u"])
    assert [run.parameters.tolist() for run in runs] == [[1], [3]]
    assert [run.snapshots.ravel().tolist() for run in runs] == [[1, 2], [4, 6]]


@pytest.mark.parametrize(
    "times",
    [
        ["2024-02-29T23:59:58Z", "2024-02-29T23:59:59.5Z", "2024-03-01T00:00:01Z"],
        ["2024-10-27 02:59:58+02:00", "2024-10-27 02:59:59.5+02:00", "2024-10-27 02:00:01+01:00"],
        ["01.02.2024 23:59:58", "01.02.2024 23:59:59.5", "02.02.2024 00:00:01"],
        ["01/02/2024 23:59:58", "01/02/2024 23:59:59.5", "02/02/2024 00:00:01"],
        ["1/2/24 11:59:58 PM", "1/2/24 11:59:59.5 PM", "1/3/24 12:00:01 AM"],
        ["23:59:58", "23:59:59.500", "00:00:01"],
    ],
)
def test_timestamps_become_seconds(tmp_path, times):
    run = run_in(written(tmp_path / "rig.csv", log_of(times)), inputs=["u"])
    assert_array_equal(run.times, [0, 1.5, 3])


def test_a_few_rows_without_a_reading_are_left_out(tmp_path):
    text = log_of(range(20)).replace("when", "time").replace("\n7,7,8", "\n7,7,")
    run = run_in(written(tmp_path / "rig.csv", text), inputs=["u"])
    assert_array_equal(run.times, np.delete(np.arange(20), 7))
    assert "1 of 20 rows lack a reading" in run.notes[-1]


@pytest.mark.parametrize(
    ("text", "inputs", "message"),
    [
        (LOG, ["heter"], "Did you mean `heater`"),
        (LOG, ["heater", "T_case", "flow"], "no measured column"),
        (LOG.replace("2,5,", "2,,"), ["heater"], "line 3, column `heater [W]` is empty"),
        (LOG.replace("20.5", "OVER"), ["heater"], "line 3, column `T_case [degC]`"),
        (LOG.replace("20.5", ""), ["heater"], "1 of 3 rows lack a reading, most of `T_case`"),
        (LOG.replace("flow", "T_case"), ["heater"], "a name that no other one has"),
        (log_of([1, 2, 3]), ["u"], "no column of times"),
        (log_of(["01/02/2024", "01/03/2024", "01/04/2024"]), ["u"], "which part is the month"),
        (log_of(["10:15", "10:16"]), ["u"], "hours and minutes, or minutes and seconds"),
        (log_of(["10:15:00", "soon"]), ["u"], "line 3"),
    ],
)
def test_a_faulty_log_is_refused(tmp_path, text, inputs, message):
    assert message in refusal(written(tmp_path / "rig.csv", text), inputs=inputs)


def test_inputs_cannot_be_named_among_arrays(tmp_path):
    np.savez(tmp_path / "run.npz", snapshots=np.eye(3), times=[0, 1, 2], heater=[0, 1, 1])
    assert "is not a log" in refusal(tmp_path / "run.npz", inputs=["heater"])
