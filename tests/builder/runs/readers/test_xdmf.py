import h5py
import meshio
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
    temporal,
    write_xdmf,
    written,
    xdmf_item,
    xdmf_mesh,
)

T = counted(3, 6)


def grid(step, mesh, item, name="T", centre="Node"):
    attribute = f'<Attribute Name="{name}" Center="{centre}">{item}</Attribute>'
    return f'<Grid><Time Value="{step / 2}"/>{mesh}{attribute}</Grid>'


def hdf(dimensions, place):
    return f'<DataItem Format="HDF" Dimensions="{dimensions}">\n {place}\n</DataItem>'


ITEMS = {
    "inline": lambda s: xdmf_item(T[s]),
    "hdf5": lambda s: hdf("6 1", f"&heavy;:/T{s}"),
    "selection": lambda s: hdf("6", f"a.h5:/T|{s} 0:1 1:1 6:3 6"),
    "hyperslab": lambda s: (
        f'<DataItem ItemType="HyperSlab" Dimensions="6">{xdmf_item([[s, 0], [1, 1], [1, 6]])}'
        f"{hdf('3 6', 'C:/elsewhere/a.h5:/T')}</DataItem>"
    ),
    "binary": lambda s: (
        f'<DataItem Format="Binary" Dimensions="6" Precision="8" Endian="Big" Seek="{48 * s}">'
        "a.bin</DataItem>"
    ),
    "join": lambda s: (
        '<DataItem ItemType="Function" Function="JOIN($0, $1)">'
        f"{xdmf_item(T[s, ::2])}{xdmf_item(T[s, 1::2])}</DataItem>"
    ),
}
MESHES = {
    "repeated": xdmf_mesh(),
    "pointer": (
        "<xi:include xpointer=\"xpointer(//Grid[@Name='m']/*[self::Topology or self::Geometry])\"/>"
    ),
    "element": "".join(f'<xi:include xpointer="element(/1/1/1/{n})"/>' for n in (1, 2)),
    "reference": (
        '<Topology Reference="/Xdmf/Domain/Grid/Topology"/>'
        '<Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry>'
    ),
    "other file": '<xi:include href="mesh.xmf" xpointer="xpointer(/Xdmf/Domain/Grid/*)"/>',
    "mixed": (
        f'<Topology Type="Mixed" BaseOffset="1">'
        f"{xdmf_item([5, 1, 2, 5, 4, 3, 4, 2, 3, 6, 5])}</Topology>"
        f'<Geometry Type="X_Y">{xdmf_item(SQUARES[:, 0])}{xdmf_item(SQUARES[:, 1])}</Geometry>'
    ),
    "lattice": (
        '<Topology TopologyType="2DRectMesh" Dimensions="2 3"/>'
        f'<Geometry GeometryType="VXVY">{xdmf_item([0.0, 1, 3])}{xdmf_item([0.0, 1])}</Geometry>'
    ),
}


@pytest.mark.parametrize(
    ("item", "mesh"), [*((i, "repeated") for i in ITEMS), *(("inline", m) for m in MESHES)]
)
def test_every_way_to_give_values_and_meshes_reads_the_same(tmp_path, item, mesh):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"T": T} | {f"T{step}": T[step] for step in range(3)})
    T.astype(">f8").tofile(tmp_path / "a.bin")
    static = f'<Grid Name="m">{xdmf_mesh()}</Grid>'
    write_xdmf(tmp_path / "mesh.xmf", static)
    steps = temporal(grid(step, MESHES[mesh], ITEMS[item](step)) for step in range(3))
    entity = '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY heavy "a.h5">]>'
    run = run_in(write_xdmf(tmp_path / "a.xdmf", static + steps, entity))
    assert run.times.tolist() == [0, 0.5, 1]
    np.testing.assert_array_equal(run.snapshots, T)
    np.testing.assert_array_equal(run.layout.mesh.points, SQUARES)
    assert run.layout.weights[0].diagonal() == pytest.approx([0.25, 0.75, 0.5] * 2)


def test_a_collection_for_each_field_is_one_run(tmp_path):
    points = temporal(grid(s, xdmf_mesh(), xdmf_item(T[s])) for s in range(3))
    cells = temporal(grid(s, xdmf_mesh(), xdmf_item(T[s, :4]), "v", "Cell") for s in range(3))
    run = run_in(write_xdmf(tmp_path / "a.xdmf", points + cells))
    assert (run.layout.fields[1].components, run.layout.fields[1].location) == (2, "cell")
    np.testing.assert_array_equal(run.snapshots, np.hstack([T, T[:, :4]]))


def test_listed_times_and_spatial_collections(tmp_path):
    def pieces(step):
        return "".join(
            f"<Grid>{xdmf_mesh(SQUARES[nodes], [[0, 1, 2, 3]])}"
            f'<Attribute Name="T">{xdmf_item(T[step, nodes])}</Attribute></Grid>'
            for nodes in QUADS
        )

    clock = f'<Time TimeType="List">{xdmf_item([1.0, 2, 4])}</Time>'
    steps = [f'<Grid GridType="Collection">{pieces(step)}</Grid>' for step in range(3)]
    run = run_in(write_xdmf(tmp_path / "a.xmf", temporal([clock, *steps])))
    assert run.times.tolist() == [1, 2, 4]
    np.testing.assert_array_equal(field_of(run, "T")[:, np.lexsort(run.layout.mesh.points.T)], T)


def test_a_series_written_by_meshio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(SQUARES, [("quad", QUADS[:1]), ("triangle", [[1, 2, 5]])])
        for step, values in enumerate(T):
            writer.write_data(0.1 * step, point_data={"T": values})
    run = run_in("a.xdmf")
    np.testing.assert_array_equal(run.snapshots, T)
    assert run.layout.weights[0].sum() == pytest.approx(2)


def test_a_regular_lattice_is_given_from_z_to_x(tmp_path):
    mesh = (
        '<Topology TopologyType="3DCoRectMesh" Dimensions="2 2 3"/><Geometry '
        f'GeometryType="ORIGIN_DXDYDZ">{xdmf_item([5.0, 0, 0])}{xdmf_item([3.0, 2, 1])}</Geometry>'
    )
    steps = temporal(grid(s, mesh, xdmf_item(s * counted(2, 2, 3))) for s in range(2))
    layout = run_in(write_xdmf(tmp_path / "a.xmf", steps)).layout
    assert layout.mesh.points[[1, -1]].tolist() == [[1, 0, 5], [2, 2, 8]]
    assert layout.weights[0].sum() == pytest.approx(12)


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (hdf("6", "gone.h5:/T"), "gone.h5 does not exist"),
        (xdmf_item(T[0, :5]), "line 2: `T` has 5 values for 6 points"),
        ('<DataItem Reference="/Xdmf/Nothing"/>', "leads nowhere"),
        ('<DataItem Name="a" Reference="//DataItem[@Name=\'a\']"/>', "in a circle"),
        ("<DataItem>", "not well-formed"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, item, message):
    steps = temporal(grid(step, xdmf_mesh(), item) for step in range(2))
    assert message in refusal(write_xdmf(tmp_path / "a.xdmf", steps))


def test_an_entity_outside_the_file_is_not_read(tmp_path):
    other = written(tmp_path / "other.txt", "1 2 3 4 5 6")
    steps = temporal(
        grid(s, xdmf_mesh(), '<DataItem Dimensions="6">&e;</DataItem>') for s in (0, 1)
    )
    entity = f'<!DOCTYPE Xdmf [<!ENTITY e SYSTEM "{other.as_uri()}">]>'
    assert "not well-formed" in refusal(write_xdmf(tmp_path / "a.xdmf", steps, entity))


TRIANGLES = np.array([[0, 1, 4], [0, 3, 4], [1, 2, 5], [1, 4, 5]])


def checkpoint(path, functions):
    """Write as `write_checkpoint` does: a collection for each function, with its own meshes."""
    mesh = xdmf_mesh(quads=TRIANGLES).replace("Quadrilateral", "Triangle")
    collections = (
        temporal(
            f'<Grid>{mesh}<Time Value="{step}"/><Attribute ItemType="FiniteElementFunction" '
            f'ElementFamily="{family}" ElementDegree="{degree}" ElementCell="triangle" '
            f'Name="{name}" Center="Other">{xdmf_item(freedoms.reshape(-1, 1))}'
            f"{xdmf_item(step * values[:, None])}</Attribute></Grid>"
            for step in (1, 2)
        )
        for name, (family, degree, freedoms, values) in functions.items()
    )
    return write_xdmf(path, "".join(collections))


def test_a_checkpoint_of_fenics_is_put_in_the_order_of_the_mesh(tmp_path):
    shuffled, velocity = np.array([3, 5, 0, 1, 4, 2]), counted(6, 2)
    scalar, vector, edges = np.empty(6), np.zeros(13), np.full((4, 3), 12)
    scalar[shuffled], vector[2 * shuffled], vector[2 * shuffled + 1] = T[0], *velocity.T
    corners = shuffled[TRIANGLES]
    functions = {
        "T": ("CG", 1, corners, scalar),
        "v": ("CG", 2, np.hstack([2 * corners, edges, 2 * corners + 1, edges]), vector),
        "s": ("DG", 0, np.array([2, 0, 3, 1]), np.array([20.0, 40, 10, 30])),
        "q": ("RT", 1, corners, scalar),
    }
    run = run_in(checkpoint(tmp_path / "a.xdmf", functions))
    assert names_of(run) == ["T", "v", "s"]
    np.testing.assert_array_equal(run.snapshots[1], 2 * np.r_[T[0], velocity.ravel(), 10:50:10])
    assert ["corners" in run.notes[0], "`q` was left out" in run.notes[1]] == [True, True]
    unfit = {"T": ("CG", 1, corners[::-1], scalar)}
    assert "does not fit the mesh" in refusal(checkpoint(tmp_path / "b.xdmf", unfit))


def test_a_restart_is_noted_in_whichever_run_it_is(tmp_path):
    for name, steps in (("run1.xdmf", (0, 1, 2)), ("run2.xdmf", (0, 1, 1, 2))):
        write_xdmf(tmp_path / name, temporal(grid(s, xdmf_mesh(), xdmf_item(T[s])) for s in steps))
    assert ["after a restart" in run.notes[-1] for run in runs_in(tmp_path)] == [False, True]


def test_a_field_that_starts_in_whole_numbers_is_still_a_field(tmp_path):
    cells = [xdmf_item([0, 0]), xdmf_item([0.5, 1])]
    collections = temporal(grid(s, xdmf_mesh(), xdmf_item(T[s])) for s in (0, 1))
    collections += temporal(grid(s, xdmf_mesh(), cells[s], "c", "Cell") for s in (0, 1))
    assert names_of(run_in(write_xdmf(tmp_path / "a.xdmf", collections))) == ["T", "c"]
