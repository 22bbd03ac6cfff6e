"""Small files of each format, with values that tell where they belong."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.io import netcdf_file

from podstep import PodstepError
from podstep_builder.runs.readers import read_runs
from podstep_builder.study.data import DataOptions

SQUARES = np.array([[0.0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [3, 1]])
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])


def counted(*shape):
    """An array whose entries all differ."""
    return 1 + np.arange(np.prod(shape), dtype=float).reshape(shape) / 8


def runs_in(path, **options):
    return read_runs(path, DataOptions(**options))


def run_in(path, **options):
    (run,) = runs_in(path, **options)
    return run


def field_of(run, name):
    (field,) = (field for field in run.layout.fields if field.name == name)
    return run.snapshots[:, field.rows]


def names_of(run):
    return [field.name for field in run.layout.fields]


def refusal(path, **options):
    with pytest.raises(PodstepError) as caught:
        runs_in(path, **options)
    return str(caught.value)


def written(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def write_vtu(path, point_data, cell_data=None, points=SQUARES, quads=QUADS, time=None):
    def array(name, values):
        values = np.asarray(values)
        kind = {"f": "Float64", "i": "Int64", "u": "UInt8"}[values.dtype.kind]
        return (
            f'<DataArray type="{kind}" Name="{name}" format="ascii" '
            f'NumberOfComponents="{values.size // len(values)}" NumberOfTuples="{len(values)}">'
            f"{' '.join(map(str, values.ravel()))}</DataArray>"
        )

    def arrays(named):
        return "".join(array(*item) for item in (named or {}).items())

    cells = {
        "connectivity": np.ravel(quads),
        "offsets": 4 * np.arange(1, len(quads) + 1),
        "types": np.full(len(quads), 9, np.uint8),
    }
    return written(
        path,
        '<VTKFile type="UnstructuredGrid" version="1.0"><UnstructuredGrid>'
        + ("" if time is None else f"<FieldData>{array('TimeValue', [time])}</FieldData>")
        + f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(quads)}">'
        f"<Points>{array('p', np.pad(points, ((0, 0), (0, 1))))}</Points>"
        f"<Cells>{arrays(cells)}</Cells><PointData>{arrays(point_data)}</PointData>"
        f"<CellData>{arrays(cell_data)}</CellData></Piece></UnstructuredGrid></VTKFile>",
    )


def write_pvd(path, entries):
    lines = "".join(f'<DataSet timestep="{time}" file="{file}"/>\n' for time, file in entries)
    return written(path, f'<VTKFile type="Collection"><Collection>{lines}</Collection></VTKFile>')


def write_exodus(path, times, nodal, blocks=None, elemental=None, points=SQUARES, version=2):
    """`blocks` is a list of (kind, cells), and `elemental` gives (times, cells) for each block."""
    blocks = blocks or [("QUAD4", QUADS)]
    with netcdf_file(path, "w", version=version) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "test"

        def add(name, values, dimensions):
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == "time_step" else size)
            kind = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
            file.createVariable(name, kind, dimensions)[:] = values

        def add_names(kind, names):
            letters = np.array(list(names), "S33").view("S1").reshape(-1, 33)
            add(f"name_{kind}_var", letters, (f"num_{kind}_var", "len_string"))

        add("time_whole", np.array(times, float), ("time_step",))
        file.createDimension("num_dim", points.shape[1])
        file.createDimension("num_elem", sum(len(cells) for _, cells in blocks))
        for name in ("eb_prop1", "eb_status"):
            add(name, 1 + np.arange(len(blocks)), ("num_el_blk",))
        file.variables["eb_prop1"].name = "ID"
        for axis, values in zip("xyz", points.T, strict=False):
            add(f"coord{axis}", values, ("num_nodes",))
        for b, (kind, cells) in enumerate(blocks, 1):
            add(f"connect{b}", cells + 1, (f"num_el_in_blk{b}", f"num_nod_per_el{b}"))
            file.variables[f"connect{b}"].elem_type = kind
        add_names("nod", nodal)
        for v, values in enumerate(nodal.values(), 1):
            add(f"vals_nod_var{v}", values, ("time_step", "num_nodes"))
        if elemental:
            add_names("elem", elemental)
            for v, parts in enumerate(elemental.values(), 1):
                for b, values in enumerate(parts, 1):
                    add(f"vals_elem_var{v}eb{b}", values, ("time_step", f"num_el_in_blk{b}"))
    return path


def xdmf_item(values, extra=""):
    values = np.asarray(values)
    kind = "Int" if values.dtype.kind == "i" else "Float"
    return (
        f'<DataItem Dimensions="{" ".join(map(str, values.shape))}" NumberType="{kind}" {extra}>'
        f"{' '.join(map(str, values.ravel()))}</DataItem>"
    )


def xdmf_mesh(points=SQUARES, quads=QUADS):
    return (
        f'<Topology TopologyType="Quadrilateral">{xdmf_item(quads)}</Topology>'
        f'<Geometry GeometryType="XY">{xdmf_item(points)}</Geometry>'
    )


def write_xdmf(path, domain, preamble=""):
    return written(
        path,
        f'<?xml version="1.0"?>{preamble}\n<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
        f"<Domain>{domain}</Domain></Xdmf>",
    )


def temporal(grids):
    return f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(grids)}</Grid>'


def in_new_process(code, *arguments, seconds=60):
    """Return what some code prints. It may use `cap(mib)` and `peak()`, both above the present."""
    if sys.platform != "linux":
        pytest.skip("memory is measured through /proc")
    preamble = f"""
import re, resource, sys
from podstep import PodstepError
from podstep_builder.runs.readers import open_data, read_runs
import lxml.etree
def status(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
def cap(mib):
    resource.setrlimit(resource.RLIMIT_AS, (int((status("VmSize") + mib) * 2**20),) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, ({seconds},) * 2)
start = status("VmRSS")
def peak():
    return status("VmHWM") - start
"""
    command = [sys.executable, "-c", preamble + code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=20 * seconds)
    assert done.returncode == 0, done.stderr
    return done.stdout
