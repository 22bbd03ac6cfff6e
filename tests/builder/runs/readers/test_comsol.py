import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_files import counted, refusal, run_in, runs_in, written
from podstep_builder.runs.readers import open_data

HEAD = "% Model,m.mph\n% Dimension,2\n% Nodes,3\n% Description,温度\n"
SHEET = HEAD + "% X,Y,T (K) @ t=0,T (K) @ t=0.5\n0,0,1,4\n1,0,2,5\n0,1,3,6\n"


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    fields=st.lists(
        st.sampled_from([("T", "K"), ("max(u,v)", "m/s"), ("d(T, x)", "W/(m*K)"), ("abs(p)", "")]),
        min_size=1,
        max_size=3,
        unique=True,
    ),
    sweep=st.lists(st.sampled_from([-2.5, 1e-05, 3, 1200]), min_size=1, max_size=3, unique=True),
    setting=st.sampled_from(["t={t}, k={k}", "k={k} mm, t={t} s", "7: t={t}; k={k}"]),
    separator=st.sampled_from([",", ";", "\t", "   ", " ", "|"]),
    dimension=st.integers(1, 3),
)
def test_any_sweep_is_read_back(tmp_path_factory, fields, sweep, setting, separator, dimension):
    labels = [
        f"{name}{unit and f' ({unit})'} @ {setting.format(t=t, k=k)}"
        for k in sweep
        for t in (0, 0.1)
        for name, unit in fields
    ]
    values = counted(4, dimension + len(labels))
    rows = [separator.join(map(str, row)) for row in [[*"XYZ"[:dimension], *labels], *values]]
    path = written(tmp_path_factory.mktemp("comsol") / "a.txt", "% Nodes: 4\n% " + "\n".join(rows))
    runs = runs_in(path)
    assert [(field.name, field.unit) for field in runs[0].layout.fields] == fields
    assert [run.parameters.item() for run in runs] == sweep
    np.testing.assert_array_equal(
        [r.snapshots for r in runs], values.T[dimension:].reshape(len(sweep), 2, -1)
    )
    np.testing.assert_array_equal(runs[0].layout.mesh.points, values[:, :dimension])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SHEET.replace("\n", "\r\n\r\n"), "gbk"),
        (SHEET.replace(",", ";").replace("0.5", "0,5").replace(";4", ";4,0"), "utf-16"),
        (SHEET.replace("\n", ",,\n"), "utf-8-sig"),
        (HEAD + "% X\n0,1,0\n% Y\n0,0,1\n% T (K) @ t=0\n1,2,3\n% T (K) @ t=0.5\n4,5,6\n", "utf-8"),
    ],
)
def test_an_export_saved_again_reads_the_same(tmp_path, text, encoding):
    run = run_in(written(tmp_path / "a.csv", text, encoding))
    assert (run.times.tolist(), run.snapshots.tolist()) == ([0, 0.5], [[1, 2, 3], [4, 5, 6]])


def test_a_sectionwise_export_brings_its_mesh(tmp_path):
    data = "".join(f"% Data (T (K) @ t={t} h)\n{t}\n2\n3\n4\n" for t in (0, 1))
    text = f"% Coordinates\n0 0\n2 0\n0 1\n2 1\n% Elements (quadrilaterals)\n1 2 3 4\n{data}"
    run = run_in(written(tmp_path / "a.txt", text))
    assert (run.snapshots[1].tolist(), run.layout.time_unit) == ([1, 2, 3, 4], "h")
    assert run.layout.weights[0].diagonal().tolist() == [0.5] * 4


def test_a_grid_export_has_x_fastest(tmp_path):
    data = "".join(f"% Data\n% u (1) @ t={t}\n0 1 2\n10 11 12\n" for t in (0, 1))
    run = run_in(written(tmp_path / "a.txt", f"% Dimension: 2\n% Grid\n0 1 2\n0 10\n{data}"))
    np.testing.assert_array_equal(run.snapshots[0], run.layout.mesh.points.sum(axis=1))


def test_the_unit_of_a_swept_parameter_is_kept(tmp_path):
    text = SHEET.replace("t=0,", "t=0, L=2 mm,").replace("t=0.5", "t=0.5, L=2 mm")
    assert open_data(written(tmp_path / "a.csv", text)).parameters[0].unit == "mm"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHEET.replace(",5", ",NaN"), "time 0.5: field `T` is NaN at node 1"),
        (SHEET.replace(",5", ",5+2.5E-3i"), "time 0.5: field `T` is complex"),
        (SHEET[:-3], "line 8: 3 values, but line 6 has 4"),
        (SHEET[:-8], "values at 2 points, but should have 3"),
        (SHEET.replace("t=", "lambda="), "has no time `t`"),
        (HEAD + "% X,Y,T (K)\n0,0,1\n", "time-dependent study"),
    ],
)
def test_a_faulty_export_is_refused(tmp_path, text, message):
    assert message in refusal(written(tmp_path / "a.csv", text))
