import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

from data_files import QUADS, SQUARES, counted, field_of, names_of, refusal, run_in, write_exodus

T = counted(3, 6)
TIMES = [0, 1, 2]


@pytest.mark.parametrize("version", [1, 2])
def test_blocks_are_joined_and_components_make_vectors(tmp_path, version):
    path = write_exodus(
        tmp_path / "a.e",
        TIMES,
        {"DISPLX": T, "DISPLY": -T, "flux": 2 * T},
        [("QUAD4", QUADS[:1]), ("TRI3", np.array([[1, 2, 5], [1, 5, 4]]))],
        {"stress": [T[:, :1], T[:, 1:3]]},
        version=version,
    )
    run = run_in(path)
    assert names_of(run) == ["DISPL", "flux", "stress"]
    np.testing.assert_array_equal(field_of(run, "DISPL").reshape(3, 6, 2), np.stack([T, -T], 2))
    np.testing.assert_array_equal(field_of(run, "stress"), T[:, :3])
    assert run.layout.weights[2].diagonal().tolist() == [1, 1, 1]
    np.testing.assert_array_equal(run_in(path, fields=["DISPLY"]).snapshots, -T)


def test_the_hdf5_kind_reads_the_same(tmp_path):
    classic = write_exodus(tmp_path / "a.e", TIMES, {"T": T})
    with netcdf_file(classic, mmap=False) as old, h5py.File(tmp_path / "b.exo", "w") as new:
        for name, variable in old.variables.items():
            new[name] = variable[:]
        new["connect1"].attrs["elem_type"] = np.bytes_("QUAD4")
    np.testing.assert_array_equal(field_of(run_in(tmp_path / "b.exo"), "T"), T)


def test_the_files_of_a_parallel_run_are_joined(tmp_path):
    for rank, nodes in enumerate(QUADS):
        blocks = [("QUAD4", np.arange(4)[None])]
        write_exodus(
            tmp_path / f"a.e.2.{rank}", TIMES, {"T": T[:, nodes]}, blocks, None, SQUARES[nodes]
        )
    run = run_in(tmp_path)
    np.testing.assert_array_equal(run.snapshots[:, np.lexsort(run.layout.mesh.points.T)], T)
    write_exodus(
        tmp_path / "a.e.2.1", TIMES[:-1], {"T": T[:-1, nodes]}, blocks, None, SQUARES[nodes]
    )
    behind = run_in(tmp_path)
    assert "not in all of its pieces" in behind.notes[0]
    np.testing.assert_array_equal(behind.snapshots, run.snapshots[:-1])


@pytest.mark.parametrize("kind", ["HEX20", "HEX27", "WEDGE15", "TETRA10", "SHELL4"])
def test_cells_agree_with_the_reader_of_vtk(tmp_path, kind):
    pyvista = pytest.importorskip("pyvista")
    count = int(kind.lstrip("HEXWDGTRASL"))
    points = np.random.default_rng(0).integers(0, 999, (count, 3)).astype(float)
    blocks = [(kind, np.arange(count)[None])]
    path = write_exodus(tmp_path / "a.e", TIMES, {"T": counted(3, count)}, blocks, None, points)
    mesh, theirs = run_in(path).layout.mesh, pyvista.read(path)[0][0]
    assert mesh.cell_types.tolist() == theirs.celltypes.tolist()
    np.testing.assert_array_equal(
        mesh.points[mesh.connectivity], theirs.points[theirs.cell_connectivity]
    )


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    path = write_exodus(tmp_path / "a.e", TIMES, {"T": T})
    path.write_bytes(path.read_bytes()[:-8])
    assert "cut short" in refusal(path)


def test_a_variable_is_missing_off_its_blocks_but_a_zero_that_may_change_is_a_value(tmp_path):
    blocks = [("QUAD4", QUADS[:1]), ("QUAD4", QUADS[1:])]
    left = np.isin(range(6), QUADS[0])
    nodal = {"T": (300 + T) * left, "wave": (T - T[0]) * left}
    run = run_in(write_exodus(tmp_path / "a.e", TIMES, nodal, blocks, {"q": [T[:, :1]]}))
    assert run.layout.missing.tolist() == [*~left, *[False] * 6, False, True]
    weights = run.layout.weights[0].diagonal()
    assert 300 < np.average(field_of(run, "T")[0], weights=weights) < 302


def test_a_refined_mesh_goes_on_in_the_next_file(tmp_path):
    fine = np.array([[x, y] for y in (0.0, 1) for x in (0, 1, 2, 3)])
    write_exodus(tmp_path / "a.e", [0, 1], {"T": np.outer([0, 1], SQUARES @ [1, 2])})
    cells = [("QUAD4", np.arange(3)[:, None] + [0, 1, 5, 4])]
    write_exodus(
        tmp_path / "a.e-s002", [2, 3], {"T": np.outer([2, 3], fine @ [1, 2])}, cells, None, fine
    )
    np.testing.assert_allclose(run_in(tmp_path).snapshots, np.outer(range(4), fine @ [1, 2]))


def test_moose_has_no_values_off_a_block_even_where_a_processor_holds_only_that(tmp_path):
    left = np.isin(range(6), QUADS[0])
    for rank, nodes in enumerate(QUADS):
        blocks = [("QUAD4", np.arange(4)[None])]
        nodal = {"T": ((T - T[0]) * left)[:, nodes]}
        path = write_exodus(tmp_path / f"a.e.2.{rank}", TIMES, nodal, blocks, None, SQUARES[nodes])
        with netcdf_file(path, "a", mmap=False) as file:
            file.variables[f"connect{rank + 1}"] = file.variables.pop("connect1")
            file.createVariable("node_num_map", "i", ("num_nodes",))[:] = nodes + 1
            letters = np.array(["Created by MOOSE"], "S33").view("S1")[None]
            file.createVariable("info_records", "c", ("num_nod_var", "len_string"))[:] = letters
    run = run_in(tmp_path)
    assert run.layout.mesh.points.tolist() == SQUARES.tolist()
    assert run.layout.missing.tolist() == (~left).tolist()
