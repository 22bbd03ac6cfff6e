"""The files of commercial and other large solvers, against values that other readers give."""

import shutil

import h5py
import numpy as np
import pytest

from data_files import field_of, names_of, refusal, run_in, written

pyvista = pytest.importorskip("pyvista")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "field", "times", "last", "nodes", "mean", "largest"),
    [
        ("ensight/cavity.case", "U", 6, 0.5, 400, 2.860403e-4, 0.852667),
        ("ensight/cavity_with_quotes_in_filenames.case", "U", 6, 0.5, 400, 2.860403e-4, 0.852667),
        ("ansys/rth_transient.rth", "temperature", 15, 1, 4125, 23.46265, 28.76418),
        ("ansys/msup_transient_plate1.rst", "displacement", 20, 0.2, 393, 1.427064e-3, 1.074531e-2),
        ("lsdyna", "Temperature", 23, 20, 2185, 1410.577, 1423.148),
        ("netcdf", "tos", 24, 705, 170 * 180, 286.576, 305.043),
        ("dymola", "C1.v", 507, 2500, 1, 2.4209836, 2.4209836),
    ],
)
def test_final_values(real_data, name, field, times, last, nodes, mean, largest):
    run = run_in(real_data / name)
    found = run.layout.fields[names_of(run).index(field)]
    final = run.snapshots[-1, found.rows][~run.layout.missing[found.rows]]
    assert (len(run.times), found.nodes) == (times, nodes)
    assert [run.times[-1], final.mean(), final.max()] == pytest.approx([last, mean, largest], 2e-5)


@pytest.mark.parametrize(
    "name",
    [
        "ensight/geometry",
        "ensight/data/00000100/U",
        "ansys/rth_transient.rth",
        "netcdf/tos_O1_2001-2002.nc",
        "dymola/ChuaCircuit.mat",
        "vtkhdf/warping_spheres.vtkhdf",
    ],
)
def test_a_file_that_is_cut_short_is_refused(real_data, tmp_path, name):
    folder = shutil.copytree(real_data / name.split("/")[0], tmp_path / name.split("/")[0])
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).chmod(0o644)
    (tmp_path / name).write_bytes(content[: len(content) * 3 // 5])
    message = refusal(folder / "cavity.case" if "ensight" in name else tmp_path / name)
    assert "cannot be read" in message or "cut short" in message or "crash" in message


@pytest.mark.parametrize("size", [400_000, 384_648, 1000])
def test_a_state_of_ls_dyna_that_is_cut_short_is_left_out(real_data, tmp_path, size):
    whole = run_in(real_data / "lsdyna")
    assert "cut short" not in " ".join(whole.notes)
    shutil.copyfile(real_data / "lsdyna/d3plot", tmp_path / "d3plot")
    (tmp_path / "d3plot01").write_bytes((real_data / "lsdyna/d3plot01").read_bytes()[:size])
    if not (complete := size // 34_968):
        assert "cut short" in refusal(tmp_path)
        return
    run = run_in(tmp_path)
    assert "cut short" in " ".join(run.notes)
    assert complete - 1 <= len(run.times) <= complete
    assert np.array_equal(run.snapshots, whole.snapshots[: len(run.times)])


def test_parts_and_sets_keep_their_names(real_data):
    mesh = run_in(real_data / "ensight/cavity.case").layout.mesh
    assert mesh.points[mesh.region_nodes("movingWall", "point"), 1] == pytest.approx([0.1] * 42)
    assert len(mesh.region_nodes("movingWall", "cell")) == 20
    mesh = run_in(real_data / "moose_plate/case18_1_out.e").layout.mesh
    assert set(mesh.points[mesh.regions["top"].indices, 1]) == {mesh.points[:, 1].max()}
    assert len(mesh.regions["block_0"].indices) == len(mesh.cell_types)
    mesh = run_in(real_data / "ansys/msup_transient_plate1.rst", fields="displacement").layout.mesh
    assert np.ptp(mesh.points[mesh.regions["_FIXEDSU"].indices], axis=0).min() < 1e-12


def test_the_land_of_a_climate_model_is_left_out(real_data):
    run = run_in(real_data / "netcdf")
    assert run.layout.missing.sum() == 9510
    assert (run.layout.fields[0].unit, run.layout.time_unit) == ("K", "days")
    assert np.ptp(run.layout.mesh.points, axis=0).tolist() == [358, 169]


def test_both_sides_of_a_contact_are_kept(real_data):
    run = run_in(real_data / "exodus_contact", fields=["REACTION"])
    assert len(run.layout.mesh.points) == 738
    assert [run.snapshots.min(), run.snapshots.max()] == pytest.approx([-776005, 776005], 1e-6)


def test_a_transient_vtkhdf_file_has_its_own_times_and_a_moving_mesh(real_data):
    path = real_data / "vtkhdf/warping_spheres.vtkhdf"
    run = run_in(path)
    with h5py.File(path) as file:
        root, count = file["VTKHDF"], len(run.layout.mesh.points)
        np.testing.assert_array_equal(run.times, root["Steps/Values"])
        start = root["Steps/PointDataOffsets/SpatioTemporalHarmonics"][7]
        values = root["PointData/SpatioTemporalHarmonics"][start : start + count]
        points = root["Points"][root["Steps/PointOffsets"][7] :][:count]
    np.testing.assert_array_equal(field_of(run, "SpatioTemporalHarmonics")[7], values)
    np.testing.assert_array_equal(field_of(run, "position")[7], points.ravel())


@pytest.mark.parametrize(
    ("name", "points", "cells", "field"),
    [
        ("can-vtu.hdf", 6724, 4800, "DISPL"),
        ("room.cas.h5", 4565, 4338, "SV_T"),
        ("room.dat.h5", 4565, 4338, "SV_T"),
        ("tecplot_ascii.dat", 180, 120, "X Velocity"),
    ],
)
def test_one_snapshot_is_one_time_and_not_an_array(real_data, name, points, cells, field):
    run = run_in(real_data / "one_snapshot" / name)
    mesh, fields = run.layout.mesh, names_of(run)
    assert len(run.times) == 1
    assert (len(mesh.points), len(mesh.cell_types), field in fields) == (points, cells, True)


@pytest.mark.parametrize("name", ["", "room-1.cas.h5", "room-1-00002.dat.h5"])
def test_the_data_files_of_fluent_share_a_case(real_data, tmp_path, name):
    shutil.copyfile(real_data / "one_snapshot/room.cas.h5", tmp_path / "room-1.cas.h5")
    assert "only the mesh" in refusal(tmp_path)
    for step in (2, 10):
        path = tmp_path / f"room-1-{step:05}.dat.h5"
        shutil.copyfile(real_data / "one_snapshot/room.dat.h5", path)
        with h5py.File(path, "r+") as file:
            text = file["settings"].pop("Data Variables")[0]
            file["settings/Data Variables"] = np.array(
                [text.replace(b"flow-time 0", b"flow-time %g" % (step / 4))]
            )
            start = file["results/1/phase-1/cells/SV_T/1"][()]
            file["results/1/phase-1/cells/SV_T/1"][:] = start + step
    run = run_in(tmp_path / name)
    assert (names_of(run), run.times.tolist()) == (["SV_T"], [0.5, 2.5])
    np.testing.assert_allclose(run.snapshots, [start + 2, start + 10])


def test_tecplot_gives_times_in_files_or_in_zones(real_data, tmp_path):
    text = (real_data / "one_snapshot/tecplot_ascii.dat").read_text()
    heading, zone = text.split("ZONE")
    values = pyvista.read(real_data / "one_snapshot/tecplot_ascii.dat")[0]["X Velocity"]
    zones = [f"ZONE STRANDID=1, SOLUTIONTIME={time}, {zone}\n" for time in (0.5, 2)]
    for step, one in enumerate(zones):
        written(tmp_path / f"series/a{step}.dat", heading + one)
    for path in (tmp_path / "series", written(tmp_path / "all.dat", heading + "".join(zones))):
        run = run_in(path)
        assert run.times.tolist() == [0.5, 2]
        np.testing.assert_array_equal(run.snapshots.astype("f4"), [values, values])
    assert len(run_in(written(tmp_path / "bare.dat", f"{text}\nZONE{zone}")).times) == 2
    assert "cannot be read" in refusal(written(tmp_path / "cut.dat", text[:-2000]))


def test_the_signals_of_a_modelica_result_keep_names_units_and_signs(real_data):
    run = run_in(real_data / "dymola", fields=["C1.p.i", "C1.n.i", "L.v"])
    np.testing.assert_array_equal(run.snapshots[:, 0], -run.snapshots[:, 1])
    assert [field.unit for field in run.layout.fields] == ["A", "A", "V"]


def test_real_values_stored_as_complex(real_data):
    from scipy.io import loadmat

    path = real_data / "complex_roundoff/burgers.mat"
    np.testing.assert_array_equal(run_in(path).snapshots, loadmat(path)["usol"].real.T)


def test_a_format_that_is_not_read_is_named_with_a_way_out(real_data, tmp_path):
    assert "file of Nastran" in refusal(real_data / "nastran")
    message = refusal(written(tmp_path / "job.odb", "HKSRD0"))
    assert "file of Abaqus" in message and "VTK" in message
