"""Zones as Tecplot and the solvers that write for it lay them out."""

import numpy as np
import pytest

from data_files import QUADS, SQUARES, counted, field_of, names_of, refusal, run_in, written

T = counted(3, 6) + 1e-9
CELLS = "1 2 5 4\n2 3 6 5\n"


def rows(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in np.column_stack(columns))


def lines(*variables):
    return rows(np.concatenate(variables))


def test_a_series_as_tecplot_saves_it_shares_its_mesh(tmp_path):
    text = 'TITLE = "a"\nVARIABLES = "X [m]"\n"Y [m]"\n"T (K)"\n"p"\nDATASETAUXDATA Common.A="1"\n'
    for k in range(3):
        text += (
            f'ZONE T="plate, I=2"\n STRANDID=1, SOLUTIONTIME={k / 4}\n'
            " Nodes=6, Elements=2, ZONETYPE=FEQuadrilateral\n DATAPACKING=BLOCK\n"
            ' VARLOCATION=([4]=CELLCENTERED)\n AUXDATA Common.B="x y"\n'
            + " VARSHARELIST=([1-2]=1)\n CONNECTIVITYSHAREZONE=1\n" * (k > 0)
            + " DT=(SINGLE SINGLE SINGLE SINGLE )\n"
            + (lines(T[k], [k, -k]) if k else lines(*SQUARES.T, T[0]) + "2*0.0D+00\n" + CELLS)
        )
    run = run_in(written(tmp_path / "a.dat", text + 'TEXT X=1, Y=2, T="a title"\n'))
    mesh = run.layout.mesh
    assert (run.times.tolist(), list(mesh.regions)) == ([0, 0.25, 0.5], ["plate, I=2"])
    assert [(f.name, f.unit, f.location) for f in run.layout.fields] == [
        ("T", "K", "point"),
        ("p", "", "cell"),
    ]
    np.testing.assert_array_equal(run.snapshots, np.column_stack([T, [0, 1, 2], [0, -1, -2]]))
    np.testing.assert_array_equal(mesh.points, SQUARES)
    np.testing.assert_array_equal(mesh.connectivity, QUADS.ravel())


@pytest.mark.parametrize(
    ("first", "later", "cells"),
    [
        ("I=3, J=2", "I=3 J=2 F=POINT D=(1,2)", ""),
        ("i=3 j=2 k=1 zonetype=Ordered\nsolutiontime=0",) * 2 + ("",),
        ("N=6, E=2, F=FEPOINT, ET=QUADRILATERAL", "D=(1,2,FECONNECT)", CELLS),
        ("I=3, J=2", "I=3, J=2\n VARSHARELIST = ([1, 2])", ""),
    ],
)
def test_zones_on_one_mesh_are_times(tmp_path, first, later, cells):
    text = f"# A comment\nvariables = 'x' 'r' T\nzone {first}\n{rows(SQUARES, T[0])}{cells}"
    for values in T[1:]:
        text += f"zone {later}\n" + (rows(SQUARES, values) if later == first else rows(values))
    run = run_in(written(tmp_path / "a.plt", text))
    assert "Set `dt`" in run.notes[0]
    np.testing.assert_array_equal(run.snapshots, T)
    np.testing.assert_array_equal(run.layout.mesh.points, SQUARES)
    np.testing.assert_array_equal(run.layout.mesh.connectivity, QUADS.ravel())


def test_zones_side_by_side_are_parts_in_numbered_files_of_any_ending(tmp_path):
    for k, values in enumerate(T):
        zones = (
            f'ZONE T="{name}" I=3 J=2 SOLUTIONTIME={k / 2}\n{rows(SQUARES + shift, values + shift)}'
            for name, shift in (("left", 0), ("right", 5))
        )
        written(tmp_path / f"flow{k}.plt", "VARIABLES=X,Y,T\n" + "".join(zones))
    run = run_in(tmp_path)
    assert (run.times.tolist(), list(run.layout.mesh.regions)) == ([0, 0.5, 1], ["left", "right"])
    np.testing.assert_array_equal(run.snapshots, np.hstack([T, T + 5]))


def test_a_line_along_the_time_is_a_run(tmp_path):
    text = f'VARIABLES = "Time" "a" "b"\nZONE T="monitor"\n{rows([0, 0.5, 1], T[:, :2])}'
    run = run_in(written(tmp_path / "history.dat", text))
    assert (run.times.tolist(), run.snapshots.tolist()) == ([0, 0.5, 1], T[:, :2].tolist())


def test_polygons_keep_their_points_and_values(tmp_path):
    faces = "1 2 2 5 5 4 4 1 2 3 3 6 6 5\n1 1 1 1 2 2 2\n0 2 0 0 0 0 0\n"
    zone = "ZONE NODES=6 ELEMENTS=2 FACES=7 ZONETYPE=FEPolygon VARLOCATION=([3]=CELLCENTERED)\n"
    text = f"VARIABLES=X,Y,p\n{zone}{lines(*SQUARES.T, [7, 8])}{faces}"
    run = run_in(written(tmp_path / "a.dat", text))
    assert (names_of(run), field_of(run, "p").tolist()) == (["p"], [[7, 8]])
    np.testing.assert_array_equal(run.layout.mesh.connectivity, np.sort(QUADS).ravel())


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        (f"ZONE I=3 J=2\n{rows(SQUARES[1:], T[0, 1:])}", "15 of 18 values"),
        (f"ZONE I=2 J=2\n{rows(SQUARES, T[0])}", "6 numbers too many"),
        (f"ZONE N=6 E=2 F=FEPOINT\n{rows(SQUARES, T[0])}{CELLS[:-3]}", "cells are cut short"),
        ("ZONE I=1\n1 2 ******", "cannot be read"),
        ("ZONE I=1\n99999999999999*1", "more than this machine has"),
        ("FILETYPE=SOLUTION\nZONE I=1\n1 2 3", "without its grid"),
    ],
)
def test_a_zone_that_does_not_add_up_is_refused(tmp_path, zone, message):
    assert message in refusal(written(tmp_path / "a.dat", f"VARIABLES=X,Y,T\n{zone}"))
