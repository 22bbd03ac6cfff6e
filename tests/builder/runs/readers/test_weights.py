import h5py
import numpy as np
import pytest
import skfem
from scipy import io, sparse
from skfem.models import laplace, mass

from data_files import counted, refusal, run_in
from podstep import PodstepError
from podstep.variables import Field
from podstep_builder.runs.meshes.blocks import mesh_from_blocks
from podstep_builder.runs.meshes.cells import cell_measures
from podstep_builder.runs.meshes.weights import checked_mass, layout_of
from podstep_builder.runs.readers.matrices import read_mass
from podstep_builder.runs.readers.mesh_files import mesh_of

AXIS = np.array([0, 0.1, 0.5, 2])
MESH = skfem.MeshTri.init_tensor(AXIS, AXIS)
BASIS = skfem.Basis(MESH, skfem.ElementTriP1())
MASS = mass.assemble(BASIS)


@pytest.mark.parametrize(
    "mesh",
    [
        skfem.MeshLine(AXIS),
        MESH,
        skfem.MeshQuad.init_tensor(AXIS, AXIS),
        skfem.MeshTet.init_tensor(AXIS, AXIS, AXIS),
        skfem.MeshHex.init_tensor(AXIS, AXIS, AXIS),
    ],
    ids=lambda mesh: type(mesh).__name__,
)
def test_volume_weights_are_the_lumped_mass_matrix(mesh):
    lumped = np.ravel(mass.assemble(skfem.Basis(mesh, mesh.elem())).sum(axis=1))
    layout = layout_of([Field("v", "", 0, 2 * len(lumped), 2)], mesh_of(mesh))
    assert layout.weights_origin == "mesh volumes"
    np.testing.assert_allclose(layout.weights[0].diagonal(), np.repeat(lumped, 2))


@pytest.mark.parametrize(
    ("kind", "points", "measure"),
    [
        (13, [[0, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 3], [2, 0, 3], [0, 1, 3]], 3),
        (14, [[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [0, 0, 3]], 2),
        (11, [[x, y, z] for z in (0, 3) for y in (0, 1) for x in (0, 2)], 6),
        (7, [[2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]], 3),
        (22, [[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1]], 2),
    ],
)
def test_the_measures_of_other_cells(kind, points, measure):
    mesh = mesh_from_blocks("", np.array(points, float), [(kind, np.arange(len(points))[None])])
    assert cell_measures(mesh)[0] == pytest.approx([measure])


def save_v73(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({"M/data": matrix.data, "M/ir": matrix.indices, "M/jc": matrix.indptr})


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.mtx", lambda path, matrix: io.mmwrite(path, matrix, symmetry="symmetric")),
        ("m.npz", sparse.save_npz),
        ("m.npz", lambda path, matrix: np.savez(path, matrix.toarray())),
        ("m.mat", lambda path, matrix: io.savemat(path, {"K": 2 * matrix, "M": matrix})),
        ("m.mat", save_v73),
    ],
)
def test_a_mass_matrix_is_read_from_every_format(tmp_path, name, save):
    save(tmp_path / name, MASS)
    np.testing.assert_allclose(read_mass(tmp_path / name).toarray(), MASS.toarray())


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (laplace.assemble(BASIS), "not the stiffness matrix"),
        (sparse.triu(MASS), "not symmetric"),
        (MASS[:, :5], "must be square"),
        (MASS * np.nan, "NaN"),
        (MASS * 1j, "must be real"),
        (np.diag([1.0, 0]), "0 on the diagonal of row 1"),
        (np.array([[1.0, 2], [2, 1]]), "not positive definite"),
    ],
)
def test_what_is_no_inner_product_is_refused(matrix, message):
    with pytest.raises(PodstepError, match=message):
        checked_mass(matrix, "m.mtx")


def test_a_mass_matrix_comes_before_the_mesh_which_comes_before_uniform_weights(tmp_path):
    np.savez(path := tmp_path / "a.npz", snapshots=counted(3, 16))
    sparse.save_npz(matrix := tmp_path / "m.npz", MASS)
    MESH.save(mesh := tmp_path / "m.msh", file_format="gmsh22")
    assert run_in(path).layout.weights_origin == "uniform"
    assert run_in(path, mesh=mesh).layout.weights[0].sum() == pytest.approx(4)
    assert run_in(path, mesh=mesh, mass=matrix).layout.weights[0].nnz == MASS.nnz
    sparse.save_npz(matrix, MASS[:9, :9])
    assert "9 rows, but field `u` has 16 nodes" in refusal(path, mass=matrix)
    mesh.write_text("$MeshFormat\nnonsense")
    assert "m.msh cannot be read" in refusal(path, mesh=mesh)
