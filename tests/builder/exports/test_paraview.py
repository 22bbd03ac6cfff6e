import numpy as np
import pytest

from data_files import QUADS, SQUARES, counted
from podstep import PodstepError
from podstep.variables import Field
from podstep_builder.exports.paraview import write_series
from podstep_builder.runs.meshes.blocks import mesh_from_blocks, point_cloud

pyvista = pytest.importorskip("pyvista")

ODD = 'T <&"é>'
FIELDS = [Field(ODD, "", 0, 6), Field("v", "", 6, 18, 2), Field("p", "", 18, 20, 1, "cell")]


def test_vtk_reads_back_the_times_the_mesh_and_the_fields(tmp_path):
    snapshots = counted(3, 20)
    mesh = mesh_from_blocks("", SQUARES, [(9, QUADS)])
    write_series(tmp_path / "a & b.pvd", mesh, FIELDS, [0, 0.1, 1e3], iter(snapshots))
    reader = pyvista.get_reader(tmp_path / "a & b.pvd")
    assert reader.time_values == [0, 0.1, 1e3]
    reader.set_active_time_value(0.1)
    grid = reader.read()[0]
    assert grid.area == pytest.approx(3)
    np.testing.assert_array_equal(grid.point_data[ODD], snapshots[1, :6])
    np.testing.assert_array_equal(grid.point_data["v"][:, :2].ravel(), snapshots[1, 6:18])
    np.testing.assert_array_equal(grid.cell_data["p"], snapshots[1, 18:])


@pytest.mark.parametrize("count", [2**17, 2**17 + 5])
def test_a_cloud_of_points_is_drawn_as_vertices(tmp_path, count):
    values = counted(1, count)
    write_series(tmp_path / "a.pvd", point_cloud(values.T), [Field("u", "", 0, count)], [0], values)
    grid = pyvista.read(tmp_path / "a" / "a_0.vtu")
    assert grid.n_cells == count
    np.testing.assert_array_equal(grid["u"], grid.points[:, 0])
    np.testing.assert_array_equal(grid["u"], values[0])


def test_a_field_that_is_not_on_the_mesh_is_refused(tmp_path):
    with pytest.raises(PodstepError, match="`p` has 2 values, but the mesh has 0 cells"):
        write_series(tmp_path / "a.pvd", point_cloud(SQUARES), FIELDS, [0], counted(1, 20))
