import numpy as np
import pytest
import skfem

from data_files import QUADS, SQUARES
from podstep.space.mesh import mesh_from_arrays
from podstep_builder.runs.meshes.blocks import mesh_from_blocks, point_cloud, rearranged
from podstep_builder.runs.meshes.cells import places_of
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.readers.mesh_files import mesh_of, read_mesh


def box(kind, count, height=1.0):
    axes = [np.linspace(0, 1, count) ** 1.3] * kind().dim()
    return mesh_of(kind.init_tensor(*axes[:-1], height * axes[-1]))


@pytest.mark.parametrize("location", ["point", "cell"])
def test_the_two_sides_of_a_contact_are_matched_in_any_numbering(location):
    mesh = mesh_from_blocks("", SQUARES[QUADS.ravel()], [(9, np.arange(8).reshape(2, 4))])
    order = {"point": np.array([7, 4, 2, 1, 0, 3, 6, 5]), "cell": np.array([1, 0])}
    transfer = Transfer(rearranged(mesh, *order.values()), mesh)
    values, lost = transfer(order[location][:, None], location)
    assert (values.ravel().tolist(), lost) == (sorted(order[location]), 0)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
@pytest.mark.parametrize("height", [1, 1e-2])
def test_linear_functions_are_interpolated_exactly(kind, height):
    coarse, fine = box(kind, 4, height), box(kind, 6, height)
    slopes = np.array([[1], [-2], [3]]) / [[1], [height], [height]]
    for mesh in (coarse, point_cloud(coarse.points)):
        values, lost = Transfer(mesh, fine)(places_of(mesh, "point") @ slopes, "point")
        np.testing.assert_allclose(values, places_of(fine, "point") @ slopes, atol=1e-6)
        assert lost < 1e-12


@pytest.mark.parametrize(("location", "order"), [("point", 2), ("cell", 1)])
def test_the_error_falls_with_the_cells_and_the_estimate_follows_it(location, order):
    errors = []
    for count in (11, 21):
        mesh, target = box(skfem.MeshTri, count), box(skfem.MeshTri, count + 3)
        given, exact = (np.sin(places_of(m, location) @ [[3], [2], [0]]) for m in (mesh, target))
        values, lost = Transfer(mesh, target)(given, location)
        errors.append(np.sqrt(np.mean((values - exact) ** 2)))
        assert 0.5 < np.sqrt(lost.item()) / errors[-1] < 3
    assert errors[0] / errors[1] > 0.8 * 2**order


def test_another_shape_is_moved_only_if_it_keeps_its_cells():
    mesh, thick = box(skfem.MeshTri, 9), box(skfem.MeshTri, 9, 1.5)
    assert Transfer(thick, mesh).kind == Transfer(point_cloud(thick.points), mesh).kind == "moved"
    shuffled = point_cloud(np.random.default_rng(0).permutation(thick.points))
    for other in (shuffled, box(skfem.MeshTri, 8, 1.5)):
        assert "spans [0, 1] x [0, 1.5]" in Transfer(other, mesh).obstacle("point")


def test_physical_groups_are_regions_that_survive_as_arrays(real_data):
    mesh = mesh_from_arrays(read_mesh(real_data / "gmsh/annulus.msh").arrays())
    radii = np.linalg.norm(mesh.points, axis=1)
    np.testing.assert_allclose(radii[mesh.region_nodes("exter", "point")], radii.max())
    np.testing.assert_allclose(radii[mesh.region_nodes("inter", "point")], radii.min())
