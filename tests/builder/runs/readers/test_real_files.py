import json

import numpy as np
import pytest

from data_files import field_of, names_of, run_in, runs_in
from podstep_builder.runs.readers import describe, open_data
from podstep_builder.runs.readers.mesh_files import read_mesh


def test_moose(real_data):
    runs = runs_in(real_data / "moose_plate" / "runs.csv")
    assert names_of(runs[0]) == ["disp", "strain", "temperature"]
    peaks = {run.parameters.item(): field_of(run, "temperature")[-1].max() for run in runs}
    assert peaks == pytest.approx({288: 196.969, 384: 154.113, 480: 128.152}, abs=1e-3)
    for run, saved in zip(
        runs, runs_in(real_data / "moose_plate" / "temperature.npz"), strict=True
    ):
        np.testing.assert_array_equal(field_of(run, "temperature"), saved.snapshots)
        np.testing.assert_array_equal(run.layout.mesh.points, saved.layout.mesh.points)


@pytest.mark.parametrize(
    ("folder", "name", "shape", "end", "mean"),
    [
        ("ogs_pvd", "temperature", (97, 190), 86400, 352.630082),
        ("ogs_xdmf", "temperature", (97, 190), 86400, 352.630082),
        ("dolfinx_xdmf/diffusion.h5", "Temperature", (101, 49), 1, 864.848581),
        ("dolfinx_xdmf", "Temperature", (101, 49), 1, 864.848581),
    ],
)
def test_final_mean_temperatures(real_data, folder, name, shape, end, mean):
    run = run_in(real_data / folder)
    assert field_of(run, name).shape == shape
    assert (run.times[-1], field_of(run, name)[-1].mean()) == pytest.approx((end, mean), abs=1e-6)


def test_partitions_of_opengeosys(real_data):
    layout = run_in(real_data / "ogs_pvtu").layout
    assert len(np.unique(layout.mesh.points, axis=0)) == len(layout.mesh.points) == 16
    assert layout.weights[0].sum() == pytest.approx(1)


def test_openfoam(real_data):
    found = json.loads(json.dumps(describe(open_data(real_data / "openfoam_cavity"))))
    assert found["times"] == {"count": 6, "first": 0, "last": 2.5, "step": 0.5, "unit": ""}
    fields = [(f["name"], f["location"], f["nodes"], f["components"]) for f in found["fields"]]
    assert fields == [("U", "cell", 400, 3), ("p", "cell", 400, 1)]


def test_comsol(real_data):
    paths = sorted((real_data / "comsol_sweep").glob("pressure*"))
    sweeps = np.array([[run.snapshots for run in runs_in(path)] for path in paths])
    assert sweeps.shape == (3, 12, 11, 2 * 46)
    assert (sweeps == sweeps[0]).all()
    heat = run_in(real_data / "comsol_heat" / "heat_darcy.dat").snapshots
    assert (*heat.shape, np.abs(heat).max()) == pytest.approx((51, 983, 0.791790), abs=1e-6)


def test_bare_arrays(real_data):
    burgers = run_in(real_data / "burgers_mat" / "burgers_shock.mat")
    start = -np.sin(np.pi * burgers.layout.mesh.points[:, 0])
    np.testing.assert_allclose(burgers.snapshots[0], start, atol=1e-12)
    euler = run_in(path := real_data / "euler" / "basis_example.npy")
    assert [field.nodes for field in euler.layout.fields] == [400] * 3
    np.testing.assert_array_equal(euler.snapshots, np.load(path).T)


@pytest.mark.parametrize(
    ("name", "kinds"), [("annulus", {5}), ("beams", {10}), ("mixedtriquad", {5, 9})]
)
def test_gmsh(real_data, name, kinds):
    assert set(read_mesh(real_data / "gmsh" / f"{name}.msh").cell_types) == kinds
