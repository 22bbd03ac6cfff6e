import numpy as np
import pytest

from data_files import counted, field_of, names_of, refusal, run_in, runs_in, written
from podstep import PodstepError
from podstep.variables import Input
from podstep_builder.runs.readers import open_data, read_inputs

HELD = [Input("power", "W", 0, 1), Input("fan", "", 0, 1)]
RAMPED = [Input("power", "W", 0, 1, "linear"), HELD[1]]
VALUES = [[1, 2.5], [3, 4], [5, 7]]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "out").mkdir()
    for k in (1, 2):
        arrays = {"snapshots": k * counted(3, 4), "times": [0, 1, 2], "points": counted(4, 1)}
        np.savez(tmp_path / "out" / f"run {k}.npz", **arrays)
    return tmp_path


def test_a_table_of_runs_gives_parameters_units_and_inputs(folder):
    written(folder / "a.csv", "time,q [W],fan\n0,1,5\n1,2,6\n")
    written(folder / "b.csv", "FAN;Q;Time\n7;0,5;0\n8;1,5;1\n9;2,5;2\n")
    text = (
        "Sweep of March\r\n\r\nRun;File;k (W/(m K));step;Inputs;Remark\r\n"
        "1;out\\run 1.npz;288,5;1;a.csv;ok\r\n;;;\r\n2; D:\\sims\\OUT\\run 2.npz ;1e3;2;b.csv;\r\n"
    )
    source = open_data(written(folder / "runs.csv", text, "utf-16"))
    assert [(p.name, p.unit) for p in source.parameters] == [("k", "W/(m K)"), ("step", "")]
    assert [(i.name, i.unit) for i in source.inputs] == [("q", "W"), ("fan", "")]
    first, second = (case.load() for case in source.cases)
    assert [first.parameters.tolist(), second.parameters.tolist()] == [[288.5, 1], [1000, 2]]
    assert second.inputs.tolist() == [[0.5, 7], [1.5, 8], [1.5, 8]]
    np.testing.assert_array_equal(second.snapshots, 2 * counted(3, 4))
    assert first.layout is second.layout
    assert "Run, Remark" in source.notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("file,k\nout/run1.npz,1", "line 2, column `file`: `out/run1.npz` does not exist"),
        ("file,k\nout/run 1.npz,1\nout/run 2.npz,", "line 3, column `k` is empty"),
        ("file,k\nout/run 1.npz,300K\nout/run 2.npz,400K", "`300K` is not a real number"),
        ("file,k\nout/run 1.npz,1\nout/run 1.npz,2", "lines 2 and 3 both name"),
        ("file,k,k\nout/run 1.npz,1,2", "two columns named `k`"),
        ("fiel,k\nout/run 1.npz,1", "no column `file`. Did you mean `fiel`?"),
        ("file,k\n", "lists no runs"),
    ],
)
def test_a_faulty_table_of_runs_is_refused_with_the_place(folder, rows, message):
    assert message in refusal(written(folder / "runs.csv", rows))


@pytest.mark.parametrize(
    ("extra", "message"),
    [({}, "`u` has 5 point values"), ({"points": counted(5, 1)}, "the mesh of `u`")],
)
def test_a_run_on_another_domain_is_refused(folder, extra, message):
    np.savez(folder / "odd.npz", snapshots=counted(3, 5), **extra)
    path = written(folder / "runs.csv", "file,k\nout/run 1.npz,1\nodd.npz,2\n")
    assert f"Run odd.npz does not match run 1.npz: {message}" in refusal(path)


def test_columns_in_another_order_than_the_first_run_s_are_refused(tmp_path):
    written(tmp_path / "run1.csv", "t,a,b\n0,1,2\n1,3,4\n")
    written(tmp_path / "run2.csv", "t,b,a\n0,2,1\n1,4,3\n")
    assert "column `b` stands where run1.csv has `a`" in refusal(tmp_path)


def test_the_key_follows_all_that_determines_a_run(folder):
    def keys(rows):
        source = open_data(written(folder / "runs.csv", "file,k\n" + rows))
        return [case.key() for case in source.cases]

    (alone,) = keys("out/run 1.npz,1\n")
    both = keys("out/run 1.npz,1\nout/run 2.npz,2\n")
    assert both[0] == alone != both[1]
    assert keys("out/run 1.npz,3\n") != [alone]
    np.savez(folder / "out" / "run 1.npz", snapshots=counted(3, 4))
    assert keys("out/run 1.npz,1\n") != [alone]


def test_a_column_that_counts_the_rows_is_no_parameter(folder):
    path = written(folder / "runs.csv", "#,file,k\n1,out/run 1.npz,5\n2,out/run 2.npz,6\n")
    assert [run.parameters.tolist() for run in runs_in(path)] == [[5], [6]]


def test_a_folder_of_results_is_a_run_for_each(folder):
    assert [run.name for run in runs_in(folder / "out")] == ["run 1.npz", "run 2.npz"]


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n0,1,2.5\n0.5,3,4\n1,5,7\n",
        ",a,Time [s],b,remark\n0,1,0,2.5,start\n1,3,0.5,4,\n2,5,1,7,end\n",
        "Flow Time,a,b\n0,1,2.5\n0.5,3,4\n1,5,7\n",
        "t,0.25,0.75\n0,1,2.5\n0.5,3,4\n1,5,7\n",
        "x,y,0,0.5,1\n0,0,1,3,5\n1,0,2.5,4,7\n",
        "x;0;0,5;1\n0;1;3;5\n1;2,5;4;7\n",
        "node,t=0,t=0.5,t=1\n1,1,3,5\n2,2.5,4,7\n",
        "time,x,u\n0,5,1\n0,2,2.5\n0.5,2,4\n0.5,5,3\n1,5,5\n1,2,7\n",
        "0 1 2.5\n0.5 3 4\n1 5 7\n",
        "% Model,m.mph\n% Table,Probes\n% Time (s),T1 (K),T2 (K)\n0,1,2.5\n0.5,3,4\n1,5,7\n",
    ],
)
def test_every_shape_of_a_table_of_snapshots_gives_the_same_run(tmp_path, text):
    run = run_in(written(tmp_path / "a.csv", text))
    assert (run.times.tolist(), run.snapshots.tolist()) == ([0, 0.5, 1], VALUES)


def test_a_table_of_snapshots_may_hold_several_runs(tmp_path):
    text = "run,k,time,a,b\n1,7,0,1,2\n1,7,1,3,4\n2,9,0,1,2\n2,9,1,5,6\n"
    runs = runs_in(written(tmp_path / "a.csv", text))
    assert [(*run.parameters, *run.snapshots[1]) for run in runs] == [(7, 3, 4), (9, 5, 6)]


def test_a_long_table_with_a_missing_row_is_refused(tmp_path):
    text = "time,x,u\n0,0,1\n0,1,2\n0,2,2\n1,0,3\n1,1,3\n"
    assert "time 1: not all" in refusal(written(tmp_path / "a.csv", text))


@pytest.mark.parametrize("name", ["u_{}.npy", "u_{}.csv", "{}/u.csv"])
def test_numbered_files_and_folders_are_ordered_by_value(tmp_path, name):
    times = ["0", "1e-05", "0.5", "2", "10"]
    for time, (a, b) in zip(times, counted(5, 2), strict=True):
        path = written(tmp_path / name.format(time), f"x,u,k\n0,{a},1.5\n1,{b},2.5\n")
        if name.endswith(".npy"):
            np.save(path, [a, b])
    run = run_in(tmp_path)
    assert (run.times.tolist(), names_of(run)) == (list(map(float, times)), ["u"])
    np.testing.assert_array_equal(field_of(run, "u"), counted(5, 2))


def test_inputs_are_matched_by_name_and_time(tmp_path):
    path = written(tmp_path / "u.csv", "Fan,note,time,Power [W]\n1,a,10,0\n2,b,10.6667,4\n3,c,11,2")
    assert read_inputs(path, HELD, 10, 1 / 3).tolist() == [[0, 1], [0, 1], [4, 2]]
    assert read_inputs(path, HELD, 10, 1 / 3, steps=5).tolist()[2:] == [[4, 2], [2, 3], [2, 3]]
    np.testing.assert_allclose(
        read_inputs(path, RAMPED, 10, 1 / 3), [[0, 1], [2, 1], [4, 2], [2, 3]], atol=1e-3
    )


@pytest.mark.parametrize(
    "text", ["power\n1\n2\n3\n", "1\n2\n3\n", "1,2,3\n", "fan,power\n0,1\n0,2\n0,3"]
)
@pytest.mark.filterwarnings("ignore:.*each row is a step")
def test_without_times_each_row_is_a_step(tmp_path, text):
    assert read_inputs(written(tmp_path / "u.csv", text), HELD[:1], 0, 2).tolist() == [
        [1],
        [2],
        [3],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("powr,fan\n1,2\n", "no column for the input `power`. Did you mean `powr`"),
        ("power [kW],fan\n1,2\n", "`power` is in kW, but is needed in W"),
        ("time [min],power (w),fan\n0,1,2\n", "`time` is in min, but is needed in s"),
        ("power,fan\n1,2\n", "1 rows, but 3 steps need 4"),
        ("t,power,fan\n1,1,2\n3,1,2\n", "covers the times 1 to 3"),
        ("t,power,fan\n0,1,2\n2,1,2\n", "covers the times 0 to 2"),
        ("t,power,fan\n0,1,2\n3,1,2\n2,1,2", "line 4, column `t`: the time goes back"),
        ("t,power,fan\n0,1,2\n3,nan,2\n", "line 3, column `power` is nan"),
        ("0,1,2\n1,1,2\n", "3 columns and no header"),
    ],
)
def test_faulty_inputs_are_refused(tmp_path, text, message):
    with pytest.raises(PodstepError, match=message):
        read_inputs(written(tmp_path / "u.csv", text), RAMPED, 0, 1, steps=3, time_unit="s")


def test_a_pulse_within_a_step_keeps_its_energy(folder):
    path = written(folder / "u.csv", "time,power\n0,0\n0.25,8\n0.5,0\n1.5,2\n")
    with pytest.warns(UserWarning, match="`power` changes within some steps.*its mean"):
        assert read_inputs(path, HELD[:1], 0, 1, steps=3).tolist() == [[2], [1], [2]]
    with pytest.warns(UserWarning, match="a straight line"):
        read_inputs(path, RAMPED[:1], 0, 1)
    run = run_in(written(folder / "runs.csv", "file,input\nout/run 1.npz,u.csv\n"))
    assert run.inputs.tolist() == [[2], [1], [1]]
    assert "its mean" in run.notes[0]


def test_held_and_linear_inputs_of_one_file_are_each_read_their_own_way(folder):
    written(folder / "u.csv", "time,power,fan\n0,0,1\n2,4,3\n")
    path = written(folder / "runs.csv", "file,inputs\nout/run 1.npz,u.csv\n")
    mixed, held = open_data(path, None, {"Power": "linear"}).cases[0], open_data(path).cases[0]
    assert mixed.load().inputs.tolist() == [[0, 1], [2, 1], [4, 1]]
    assert mixed.key() != held.key()


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("run,k [m],time [min],a [K]", "times are in min, not in s"),
        ("run,k [mm],time [s],a [K]", "`k` is in mm, but in m"),
        ("run,k [m],time [sec],a [degC]", "`u` is in degC, not in K"),
    ],
)
def test_runs_in_different_units_are_refused(tmp_path, header, message):
    written(tmp_path / "run1.csv", "run,k [m],time [s],a [K]\n1,5,0,1\n1,5,1,2\n")
    written(tmp_path / "run2.csv", f"{header}\n1,6,0,1\n1,6,1,2\n")
    assert message in refusal(tmp_path)


@pytest.mark.parametrize("heading", ["Elapsed time [s]", "seconds", "simTime", "time/s", "t_sec"])
def test_a_clock_by_another_name_is_not_taken_for_a_row_a_step(tmp_path, heading):
    path = written(tmp_path / "u.csv", f"{heading},power\n0,1\n2,5\n3,5\n")
    assert read_inputs(path, HELD[:1], 0, 1, time_unit="s").tolist() == [[1], [1], [5]]
    with pytest.raises(PodstepError, match="is in s, but is needed in min"):
        read_inputs(written(path, "time_s,power\n0,1\n2,5\n"), HELD[:1], 0, 1, time_unit="min")


def test_a_column_that_may_be_the_clock_is_not_ignored_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="each row is a step"):
        read_inputs(written(tmp_path / "u.csv", "tau,power\n0,1\n2,5\n"), HELD[:1], 0, 1)


def test_columns_of_different_units_in_one_field_are_noted(tmp_path):
    path = written(tmp_path / "a.csv", "time,T [K],p [Pa]\n0,1,1e5\n1,2,2e5\n")
    assert "`K`, `Pa` make one field" in run_in(path).notes[0]
    assert names_of(run_in(path, stack={"T": 1, "p": 1})) == ["T", "p"]


def test_the_index_of_pandas_is_no_parameter(folder):
    path = written(folder / "runs.csv", "Unnamed: 0,file,k\n0,out/run 1.npz,5\n")
    assert run_in(path).parameters.tolist() == [5]


@pytest.mark.parametrize("labels", [("20240101", "20240102"), ("hot", "cold")])
def test_runs_in_one_table_keep_their_labels(tmp_path, labels):
    rows = (
        f"{label.upper() if t else label},{t},{k + t},{t}\n"
        for k, label in enumerate(labels)
        for t in range(3)
    )
    runs = runs_in(written(tmp_path / "a.csv", "run,time,a,b\n" + "".join(rows)))
    assert [(run.name, run.snapshots[0, 0]) for run in runs] == [
        (f"a.csv ({label})", k) for k, label in enumerate(labels)
    ]


def test_names_along_one_clock_do_not_split_a_run(tmp_path):
    text = "time,case,a\n0,heat,1\n1,heat,2\n2,cool,1.5\n3,cool,1\n"
    run = run_in(written(tmp_path / "a.csv", text))
    assert (len(run.times), "left out: case" in run.notes[0]) == (4, True)


@pytest.mark.parametrize("options", [{}, {"inputs": ()}])
def test_a_column_that_numbers_the_rows_is_no_measurement(tmp_path, options):
    text = "Data Point Number,time,Reynolds number\n337,0,100\n338,1,200\n339,2,200\n"
    assert run_in(written(tmp_path / "a.csv", text), **options).snapshots.T.tolist() == [
        [100, 200, 200]
    ]


def test_a_table_that_breaks_off_in_its_last_number_is_refused(tmp_path):
    text = "time,T\n" + "\n".join(f"{t},{(t + 1) / 8e5:.6e}" for t in range(4))
    assert run_in(written(tmp_path / "a.csv", text)).snapshots[-1] == 5e-6
    for lost in (1, 4, 9, 11):
        assert "cut short" in refusal(written(tmp_path / f"cut{lost}.csv", text[:-lost]))
    text = "time,T\n" + "\n".join(f"{t},{t / 3:g}" for t in (1, 2, 3))
    assert run_in(written(tmp_path / "short.csv", text)).snapshots[-1] == 1
