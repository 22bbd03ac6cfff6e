import json
from pathlib import Path

import numpy as np
import pytest

from data_files import (
    QUADS,
    SQUARES,
    counted,
    field_of,
    names_of,
    refusal,
    run_in,
    runs_in,
    write_pvd,
    write_vtu,
    written,
)

pyvista = pytest.importorskip("pyvista")

T = counted(5, 6)


def series(folder, point_data=lambda step: {"T": T[step]}, count=3, **others):
    for step in range(count):
        extras = {key: value(step) for key, value in others.items()}
        write_vtu(folder / "parts" / f"s{step}.vtu", point_data(step), **extras)
    return write_pvd(folder / "a.pvd", [(s / 2, f"parts\\s{s}.vtu") for s in range(count)])


def test_point_and_cell_data_are_fields_but_static_and_bookkeeping_arrays_are_not(tmp_path):
    path = series(
        tmp_path,
        lambda s: {"T": T[s], "v": s * counted(6, 3), "vtkOriginalPointIds": T[s], "k": T[0]},
        cell_data=lambda s: {"p": [s, 2.0 * s], "MaterialIDs": [1, 2], "T": T[s, :2]},
    )
    run = run_in(path)
    found = [(f.name, f.components, f.location) for f in run.layout.fields]
    assert found == [("T", 1, "point"), ("v", 3, "point"), ("p", 1, "cell")]
    assert run.times.tolist() == [0, 0.5, 1]
    assert run.snapshots[2].tolist() == [*T[2], *2 * counted(18), 2, 4]
    assert run.layout.weights[2].diagonal().tolist() == [1, 2]
    assert "do not change in time: k" in run.notes[0]
    assert run_in(path, fields=["materialids", "T_cell"]).snapshots[0].tolist() == [1, 2, *T[0, :2]]


def test_a_field_that_changes_in_only_a_later_run_is_kept(tmp_path):
    for k in (0, 1):
        series(tmp_path / f"run{k}", lambda s, k=k: {"T": T[s], "q": k * T[s]})
    assert names_of(runs_in(tmp_path)[0]) == ["T", "q"]


def test_a_field_missing_at_the_first_time_is_left_out_unless_it_is_asked_for(tmp_path):
    path = series(tmp_path, lambda s: {"T": T[s]} | ({"flux": -T[s]} if s else {}))
    run = run_in(path)
    assert (names_of(run), len(run.times)) == (["T"], 3)
    assert "missing at some times: flux" in run.notes[0]
    run = run_in(path, fields=["T", "flux"])
    assert run.times.tolist() == [0.5, 1]
    np.testing.assert_array_equal(field_of(run, "flux"), -T[1:3])


def test_a_restart_and_a_series_file(tmp_path):
    series(tmp_path, count=4)
    entries = [(0, "parts/s0.vtu"), (1, "parts/s1.vtu"), (1, "parts/s2.vtu"), (2, "parts/s3.vtu")]
    listing = json.dumps({"files": [{"name": name, "time": time} for time, name in entries]})
    for path in (write_pvd(tmp_path / "b.pvd", entries), written(tmp_path / "b.series", listing)):
        run = run_in(path)
        np.testing.assert_array_equal(run.snapshots, T[[0, 2, 3]])
        assert "restart" in run.notes[0]


@pytest.mark.parametrize("name", ["", "out_*.vtu", "out_2.vtu"])
def test_numbered_files_are_ordered_by_value(tmp_path, name):
    times = ["0", "1e-05", "0.5", "2", "10"]
    for step, time in enumerate(times):
        write_vtu(tmp_path / f"out_{time}.vtu", {"T": T[step]})
    write_vtu(tmp_path / "mesh.vtu", {})
    run = run_in(tmp_path / name)
    assert run.times.tolist() == list(map(float, times))
    np.testing.assert_array_equal(run.snapshots, T)


def test_times_inside_numbered_files_come_before_their_names(tmp_path):
    for run, step in np.ndindex(2, 3):
        write_vtu(tmp_path / f"r{run}_{step}.vtu", {"T": run + T[step]}, time=0.25 * step)
    assert "pattern" in refusal(tmp_path)
    runs = runs_in(written(tmp_path / "runs.csv", "file,k\nr0_*.vtu,1\nr1_0.vtu,2\n"))
    assert runs[1].times.tolist() == [0, 0.25, 0.5]
    np.testing.assert_array_equal(runs[1].snapshots, 1 + T[:3])


@pytest.mark.parametrize("suffix", [".vtk", ".vti", ".vtr", ".vts", ".vtp", ".vtm"])
def test_the_other_kinds_of_vtk_file(tmp_path, suffix):
    grid = pyvista.ImageData(dimensions=(3, 2, 1), spacing=(2, 3, 1))
    grid = {
        ".vtr": grid.cast_to_rectilinear_grid,
        ".vts": grid.cast_to_structured_grid,
        ".vtp": lambda: pyvista.PolyData.from_regular_faces(grid.points, QUADS),
    }.get(suffix, grid.copy)()
    for step in range(2):
        grid["T"], grid["q"] = T[step], -T[step]
        (pyvista.MultiBlock([grid]) if suffix == ".vtm" else grid).save(
            tmp_path / f"a{step}{suffix}"
        )
    run = run_in(tmp_path)
    np.testing.assert_array_equal(field_of(run, "q"), -T[:2])
    assert run.layout.weights[0].sum() == pytest.approx(12)


def test_partitions_count_each_point_and_cell_once(tmp_path):
    for step in range(2):
        right = [1, 2, 4, 5]
        spoilt = np.where(np.isin(range(6), [2, 5]), -1, T[step])
        ghosts = {"vtkGhostType": np.array([0, 1], np.uint8), "p": [step + 1.0, -1]}
        write_vtu(tmp_path / f"a{step}_0.vtu", {"T": spoilt}, ghosts)
        own = {"T": T[step, right]}, {"p": [step + 2.0]}, SQUARES[right], [[0, 1, 3, 2]]
        write_vtu(tmp_path / f"a{step}_1.vtu", *own)
        pieces = '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        pieces += "".join(f'<Piece Source="a{step}_{piece}.vtu"/>' for piece in range(2))
        written(
            tmp_path / f"a{step}.pvtu",
            f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>",
        )
    run = run_in(tmp_path)
    order = np.lexsort(run.layout.mesh.points.T)
    np.testing.assert_array_equal(field_of(run, "T")[:, order], T[:2])
    assert field_of(run, "p").tolist() == [[1, 2], [2, 3]]
    assert run.layout.weights[0].sum() == pytest.approx(3)


def test_a_mesh_may_move_but_not_leave_its_domain_with_other_cells(tmp_path):
    path = series(tmp_path / "a", points=lambda s: SQUARES + s % 2)
    np.testing.assert_array_equal(field_of(run_in(path), "position")[1], SQUARES.ravel() + 1)
    assert "mesh moves" in run_in(path, fields="T").notes[0]
    path = series(
        tmp_path / "b", quads=lambda s: QUADS[: 2 - s // 2], points=lambda s: SQUARES * (1 + s // 2)
    )
    assert "time 1: the mesh of field `T`" in refusal(path)


@pytest.mark.parametrize("piece", ["", "processor0"])
def test_an_openfoam_case_with_a_uniform_start(tmp_path, piece):
    def foam(name, kind, body):
        header = (
            f"FoamFile {{ version 2.0; format ascii; class {kind}; object {Path(name).name}; }}"
        )
        written(tmp_path / piece / name, f"{header}\n{body}\n")

    def listed(rows, prefix=""):
        return (
            f"{len(rows)}\n(\n"
            + "\n".join(f"{prefix}({' '.join(map(str, r))})" for r in rows)
            + "\n)"
        )

    points = [(x, y, z) for x in (0, 1, 3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
    sides = [
        [c + i, c + (i + 1) % 4, c + 4 + (i + 1) % 4, c + 4 + i] for c in (0, 4) for i in range(4)
    ]
    faces = [[4, 5, 6, 7], [3, 2, 1, 0], *sides, [8, 9, 10, 11]]
    foam("constant/polyMesh/points", "vectorField", listed(points))
    foam("constant/polyMesh/faces", "faceList", listed(faces, "4"))
    foam("constant/polyMesh/owner", "labelList", "11(0 0 0 0 0 0 1 1 1 1 1)")
    foam("constant/polyMesh/neighbour", "labelList", "1(1)")
    foam(
        "constant/polyMesh/boundary",
        "polyBoundaryMesh",
        "1(all {type wall; nFaces 10; startFace 1;})",
    )
    times = ["0", "1e-05", "0.5", "2", "10"]
    for step, time in enumerate(times):
        values = f"nonuniform List<scalar> 2({step} {-step})" if step else "uniform 7"
        body = f"dimensions [0 0 0 1 0 0 0]; internalField {values};"
        body += " boundaryField {all {type zeroGradient;}}"
        for name in ("T", "derived") if step else ("T",):
            foam(f"{time}/{name}", "volScalarField", body)
    run = run_in(tmp_path)
    assert run.times.tolist() == list(map(float, times))
    assert run.snapshots.tolist() == [[7, 7], [1, -1], [2, -2], [3, -3], [4, -4]]
    assert run.layout.weights[0].diagonal() == pytest.approx([1, 2])
    assert len(run_in(tmp_path / "case.foam", fields=["derived"]).times) == 4
    cut = tmp_path / piece / "10" / "T"
    written(cut, cut.read_text()[:-60])
    assert len(run_in(tmp_path, fields=["derived"]).times) == 4
    assert "cannot be read" in refusal(tmp_path)


def test_a_missing_or_cut_file_is_named(tmp_path):
    path = series(tmp_path)
    part = tmp_path / "parts" / "s1.vtu"
    part.write_text(part.read_text()[:-200])
    assert "s1.vtu cannot be read" in refusal(path)
    part.unlink()
    assert "s1.vtu for time 0.5, which does not exist" in refusal(path)


@pytest.mark.parametrize("binary", [True, False])
def test_a_cut_legacy_file_is_not_read_as_whole(tmp_path, binary):
    grid = pyvista.ImageData(dimensions=(3, 2, 1))
    for step in range(3):
        grid["T"] = T[step]
        grid.save(tmp_path / f"a{step}.vtk", binary=binary)
    np.testing.assert_array_equal(run_in(tmp_path).snapshots, T[:3])
    (tmp_path / "a1.vtk").write_bytes((tmp_path / "a1.vtk").read_bytes()[:-16])
    assert "a1.vtk cannot be read" in refusal(tmp_path)


def test_an_image_whose_raw_data_is_cut_short_is_refused(tmp_path):
    head = (
        '<VTKFile type="ImageData" byte_order="LittleEndian"><ImageData WholeExtent="0 2 0 1 0 0">'
        '<Piece Extent="0 2 0 1 0 0"><PointData><DataArray type="Float64" Name="T" offset="0" '
        'format="appended"/></PointData></Piece></ImageData><AppendedData encoding="raw">_'
    )
    content = head.encode() + (48).to_bytes(4, "little") + T[0].astype("<f8").tobytes()
    (tmp_path / "whole.vti").write_bytes(content + b"</AppendedData></VTKFile>")
    np.testing.assert_array_equal(run_in(tmp_path / "whole.vti").snapshots, T[:1])
    (tmp_path / "cut.vti").write_bytes(content[:-20])
    assert "cut short" in refusal(tmp_path / "cut.vti")


def test_a_marker_of_missing_values_is_found_in_single_precision(tmp_path):
    for step, values in enumerate(T):
        write_vtu(tmp_path / f"{step}.vtu", {"T": np.append(values[1:], np.float32(-999.9))})
    assert run_in(tmp_path, missing=-999.9).layout.missing.tolist() == [0] * 5 + [1]
