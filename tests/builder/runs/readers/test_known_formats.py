"""A format of its own is told by its content, and nothing is guessed of the others."""

import ctypes
import ctypes.util
import shutil
import sys
from pathlib import Path

import h5py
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
    write_exodus,
    write_vtu,
    written,
)
from podstep import PodstepError
from podstep_builder.extras import library
from podstep_builder.runs.readers import open_data
from podstep_builder.runs.readers.mesh_files import read_mesh

T = counted(3, 6)


def test_a_series_of_fenics_is_put_on_its_mesh(tmp_path):
    """DOLFIN 2019.2 wrote T = t (x + 10 y) and v = (T, -2 T) on `UnitSquareMesh(3, 2)`."""
    path = shutil.copyfile(Path(__file__).with_name("fenics_series.h5"), tmp_path / "a.h5")
    run = run_in(path)
    exact = np.outer(np.arange(12) / 4, run.layout.mesh.points @ [1, 10])
    np.testing.assert_array_equal(run.times, np.arange(12) / 4)
    np.testing.assert_allclose(field_of(run, "T"), exact, atol=1e-12)
    np.testing.assert_allclose(field_of(run, "v")[:, 1::2], -2 * exact, atol=1e-12)
    with h5py.File(path, "r+") as file:
        del file["mesh"]
    run = run_in(path)
    assert (run.snapshots.shape, "without a mesh" in run.notes[0]) == ((12, 36), True)


def test_the_content_counts_before_the_name(tmp_path):
    for name in ("a.nc", "a.dat", "a.h5", "out"):
        np.testing.assert_array_equal(
            run_in(write_exodus(tmp_path / name, [0, 1, 2], {"T": T})).snapshots, T
        )


def test_the_columns_of_su2_are_fields_and_its_files_are_times(tmp_path):
    for step in range(3):
        rows = (f"{k}, {x}, {y}, {T[step, k]}, {-T[step, k]}" for k, (x, y) in enumerate(SQUARES))
        text = '"PointID","x","y","Density","Momentum_x"\n' + "\n".join(rows)
        path = written(tmp_path / f"restart_flow_{step:05}.csv", text)
    assert run_in(path).snapshots.shape == (1, 12)
    run = run_in(tmp_path)
    assert names_of(run) == ["Density", "Momentum_x"]
    np.testing.assert_array_equal(field_of(run, "Density"), T)


def test_the_text_exports_of_fluent_have_no_ending(tmp_path):
    for step in range(3):
        rows = (
            f"{k + 1:10},{x:16.9E},{y:16.9E},{T[step, k]:16.9E}\n"
            for k, (x, y) in enumerate(SQUARES)
        )
        text = "cellnumber,    x-coordinate,    y-coordinate,     temperature\n" + "".join(rows)
        path = written(tmp_path / f"plate-{step / 2:.6f}", text)
    written(tmp_path / "fluent-1.log", "Done.")
    for run in map(run_in, (path, tmp_path)):
        assert (names_of(run), run.times.tolist()) == (["temperature"], [0, 0.5, 1])
        np.testing.assert_array_equal(run.snapshots, T)


def test_a_matrix_that_does_not_show_its_axis_of_time_is_asked_about(tmp_path):
    np.save(tmp_path / "a.npy", T)
    np.savetxt(tmp_path / "a.csv", T**2, delimiter=",")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["grid/vertices"] = np.random.default_rng(0).random((40, 3)) * [1, 1e3, 1]
    for name in ("a.npy", "a.csv", "a.h5"):
        assert "nothing tells which axis" in refusal(tmp_path / name)
    np.testing.assert_array_equal(run_in(tmp_path / "a.npy", axes="times, nodes").snapshots, T)


@pytest.mark.skipif(not ctypes.util.find_library("cgns"), reason="the CGNS library is missing")
def test_a_series_that_the_cgns_library_writes(tmp_path):
    pytest.importorskip("pyvista")
    cgns = ctypes.CDLL(ctypes.util.find_library("cgns"))
    file, made = ctypes.c_int(), ctypes.byref(ctypes.c_int())
    wide = ctypes.c_int()

    def call(name, *arguments):
        given = (a.ctypes if isinstance(a, np.ndarray) else a for a in arguments)
        assert getattr(cgns, name)(*given) == 0

    double, vertex, structured = 4, 2, 2
    for step in range(3):
        call("cg_open", bytes(tmp_path / f"flow_{step}.cgns"), 1, ctypes.byref(file))
        call("cg_precision", file, ctypes.byref(wide))
        sizes = np.array([3, 2, 2, 1, 0, 0], np.int64 if wide.value == 64 else np.int32)
        call("cg_base_write", file, b"Base", 2, 2, made)
        call("cg_zone_write", file, 1, b"plate", sizes, structured, made)
        for axis, values in zip((b"CoordinateX", b"CoordinateY"), SQUARES.T.copy(), strict=True):
            call("cg_coord_write", file, 1, 1, double, axis, values, made)
        call("cg_sol_write", file, 1, 1, b"Flow", vertex, made)
        call("cg_field_write", file, 1, 1, 1, double, b"Temperature", T[step], made)
        call("cg_biter_write", file, 1, b"Times", 1)
        call("cg_gopath", file, b"/Base/Times")
        call("cg_array_write", b"TimeValues", double, 1, sizes[3:], np.array([0.25 * step]))
        call("cg_close", file)
    run = run_in(tmp_path / "flow_1.cgns")
    assert (run.times.tolist(), list(run.layout.mesh.regions)) == ([0, 0.25, 0.5], ["plate"])
    np.testing.assert_array_equal(run.snapshots, T)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_packed_sweep_in_netcdf(tmp_path, kind):
    netcdf = pytest.importorskip("netCDF4")
    values = np.ma.array(counted(2, 3, 2, 3), mask=np.broadcast_to(np.eye(2, 3), (2, 3, 2, 3)))
    with netcdf.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        axes = {"k": [5, 7], "t": [0, 0.5, 1], "y": [0, 1], "x": [0, 1, 3]}
        for name, axis in axes.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", (name,))[:] = axis
        variable = file.createVariable("T", "i2", tuple(axes), fill_value=-1)
        variable.setncatts({"scale_factor": 0.125, "add_offset": 1.0, "units": "K"})
        variable[:] = values
    runs = runs_in(tmp_path / "a.nc")
    assert [run.parameters.tolist() for run in runs] == [[5], [7]]
    np.testing.assert_array_equal(runs[1].snapshots, values[1].filled(0).reshape(3, 6))
    np.testing.assert_array_equal(runs[1].layout.mesh.points, SQUARES)
    assert runs[1].layout.missing.tolist() == [1, 0, 0, 0, 1, 0]


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_workbooks_and_parquet_are_read_wherever_csv_is(tmp_path, suffix):
    def save(name, header, *rows):
        path = tmp_path / f"{name}{suffix}"
        if suffix == ".parquet":
            columns = dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))
            pytest.importorskip("pyarrow.parquet").write_table(
                sys.modules["pyarrow"].table(columns), path
            )
            return
        book = pytest.importorskip("openpyxl").Workbook()
        for row in (["A title, and an empty row"], [], header, *rows):
            book.active.append(row)
        book.save(path)

    save("one", ["time [s]", "a", "b"], [0, 1.125, 1e-20], [1, 1500.0, 0.3])
    save("heater", ["time", "power [W]"], [0, 2.5], [1, 2.5])
    save("runs", ["file", "k", "inputs"], [f"one{suffix}", 1.125, f"heater{suffix}"])
    run = run_in(tmp_path)
    assert run.snapshots.tolist() == [[1.125, 1e-20], [1500, 0.3]]
    assert (run.parameters.tolist(), run.inputs.tolist()) == ([1.125], [[2.5], [2.5]])
    (tmp_path / f"one{suffix}").write_bytes((tmp_path / f"one{suffix}").read_bytes()[:-50])
    assert f"one{suffix} cannot be read" in refusal(tmp_path)


def test_wildcards_in_the_names_of_folders(tmp_path):
    pytest.importorskip("pyvista")
    for run, step in np.ndindex(2, 3):
        write_vtu(tmp_path / f"run{run}/out_{step}.vtu", {"T": run + T[step]})
        write_vtu(tmp_path / f"times{run}/{step / 2}/cut.vtu", {"T": run + T[step]})
    for pattern in ("run*/out_*.vtu", "run?", "run*/out_0.vtu"):
        np.testing.assert_array_equal(
            [r.snapshots for r in runs_in(tmp_path / pattern)], [T, T + 1]
        )
    run = run_in(written(tmp_path / "runs.csv", "file,k\ntimes1/*/cut.vtu,1\n"))
    assert (run.times.tolist(), run.snapshots.tolist()) == ([0, 0.5, 1], (T + 1).tolist())


MPHTXT = """# Created by COMSOL Multiphysics.
4 Mesh # class
4 # version
2 # sdim
6 # number of mesh vertices
0 # lowest mesh vertex index

# Mesh vertex coordinates
3 1\n1 1\n0 1\n3 0\n1 0\n0 0

2 # number of element types
# Type #0
3 edg # type name
2 # number of vertices per element
1 # number of elements
# Elements
0 1
# Type #1
4 quad # type name
4 # number of vertices per element
2 # number of elements
# Elements
5 4 2 1
4 3 1 0

2 # number of geometric entity indices
# Geometric entity indices
1
2
"""
SECTIONWISE = (
    "% Dimension: 2\n% Coordinates\n3 1\n1 1\n0 1\n3 0\n1 0\n0 0\n% Elements (quadrilaterals)\n"
)


@pytest.mark.parametrize(
    "text",
    [MPHTXT, f"{SECTIONWISE}6 5 3 2\n5 4 2 1\n% Data (T (K))\n1\n"],
    ids=["mphtxt", "sectionwise"],
)
def test_a_mesh_of_comsol_is_numbered_as_the_data(tmp_path, text):
    np.savez(tmp_path / "a.npz", snapshots=T, points=SQUARES)
    mesh = run_in(tmp_path / "a.npz", mesh=written(tmp_path / "mesh.txt", text)).layout.mesh
    assert (mesh.points.tolist(), mesh.connectivity.tolist()) == (
        SQUARES.tolist(),
        QUADS.ravel().tolist(),
    )
    assert list(mesh.regions) == ["domain_1", "domain_2"] * (text == MPHTXT)


def test_the_selections_of_comsol_are_regions(tmp_path):
    text = MPHTXT.replace(
        "# Type #1",
        "1 # number of geometric entity indices\n# Geometric entity indices\n4\n# Type #1",
    )
    for label, dimension, entity in (("8 Ti Bolts", 2, 2), ("3 Top", 1, 4)):
        text += (
            f"\n# --------- Object ----------\n\n0 0 1 \n9 Selection # class\n0 # Version\n"
            f"{label} # Label\n5 mesh1 # Geometry/mesh tag\n{dimension} # Dimension\n"
            f"1 # Number of entities\n# Entities\n{entity} \n"
        )
    regions = read_mesh(written(tmp_path / "a.mphtxt", text)).regions
    found = [(regions[k].location, regions[k].indices.tolist()) for k in ("Ti Bolts", "Top")]
    assert found == [("cell", [1]), ("point", [0, 1])]


def test_a_column_of_text_is_a_parameter_once_it_has_levels(tmp_path):
    for run in range(3):
        np.savez(tmp_path / f"{run}.npz", snapshots=T)
    path = written(tmp_path / "runs.csv", "file,Material\n0.npz,steel\n1.npz,Copper\n2.npz,Steel\n")
    assert '[parameters.Material] with levels = ["Steel", "Copper"]' in open_data(path).notes[1]
    runs = runs_in(path, levels={"material": ["copper", "steel"]})
    assert [run.parameters.tolist() for run in runs] == [[1], [0], [1]]
    assert "line 3" in refusal(path, levels={"material": ["steel"]})


def test_a_library_that_fails_to_import_is_not_called_missing(tmp_path, monkeypatch):
    written(tmp_path / "openpyxl.py", "import a_library_that_it_needs")
    monkeypatch.delitem(sys.modules, "openpyxl", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(PodstepError, match=r"installed but fails to import.*that_it_needs"):
        library("Reading", "openpyxl")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(PodstepError, match="needs the `formats` extra"):
        library("Reading", "openpyxl")
