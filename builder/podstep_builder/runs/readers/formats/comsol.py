"""COMSOL's text exports: spreadsheet, sectionwise and grid, with any parametric sweep."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.meshes.blocks import cell_block, mesh_from_blocks, point_cloud
from podstep_builder.runs.readers.archive import Archive, Quantity, Reading, SavedRun
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.formats.comsol_labels import Label, labels_in
from podstep_builder.runs.run import Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import read_text
from podstep_builder.text.numerals import parse_number

_COMMENT = re.compile(r'[\s"]*%')
_LABEL = re.compile(r"@\s*(\d+:\s*)?[^\s=@]+\s*=")
# COMSOL numbers the corners of a cell along each axis in turn, where VTK goes round.
ELEMENTS = {
    "segments": ("line", [0, 1]),
    "edges": ("line", [0, 1]),
    "lines": ("line", [0, 1]),
    "triangles": ("triangle", [0, 1, 2]),
    "quadrilaterals": ("quad", [0, 1, 3, 2]),
    "tetrahedra": ("tetra", [0, 1, 2, 3]),
    "prisms": ("wedge", [0, 1, 2, 3, 4, 5]),
    "pyramids": ("pyramid", [0, 1, 3, 2, 4]),
    "hexahedra": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True)
class _Passage:
    """The comments before some lines of numbers, and those lines with their numbers."""

    comments: list[str]
    lines: list[tuple[int, str]]


def recognises(sample: Sample) -> bool:
    """Whether text starts as an export of fields does. COMSOL's tables of probes are plain."""
    comments = [line for line in sample.text.splitlines() if _COMMENT.match(line)]
    return any(
        _LABEL.search(line) or re.match(r'[\s"]*%\s*(Dimension|Coordinates|Grid)\b', line)
        for line in comments
    )


def read(path: Path, options: DataOptions) -> Archive:
    sections = list(_sections(read_text(path)))
    labelled = [s for s in sections if any(map(_LABEL.search, s.comments))]
    if not labelled:
        raise PodstepError(
            f"{path} has no values under labels such as `T (K) @ t=0.1`. Export all the times of a "
            "time-dependent study, with the header."
        )
    headings = [next(filter(_LABEL.search, reversed(s.comments))) for s in labelled]
    if len(sections) == 1:
        values = _numbers(path, sections[0].lines)
        dimension = values.shape[1] - len(_LABEL.findall(headings[0]))
        if not 1 <= dimension <= 3:
            raise PodstepError(
                f"{path}, line {sections[0].lines[0][0]}: {values.shape[1]} values, but the header "
                f"labels {values.shape[1] - dimension} besides the coordinates. Export it again."
            )
        labels = labels_in(path, headings[0], dimension)
        mesh = point_cloud(values[:, :dimension].real, str(path))
        columns = list(values[:, dimension:].T)
    else:
        labels = [labels_in(path, _without_data(heading), 0)[0] for heading in headings]
        mesh = _mesh(path, [section for section in sections if section not in labelled])
        columns = [_numbers(path, section.lines).ravel() for section in labelled]
    _check_count(path, sections[0].comments, mesh, columns)
    return _archive(path, labels, columns, mesh)


def exported_mesh(path: Path) -> Mesh:
    """Return the mesh of a sectionwise export, or the points of another, whatever its values."""
    sections = list(_sections(read_text(path)))
    shaping = [s for s in sections if not s.comments[-1].startswith("Data")]
    if len(sections) > 1:
        return _mesh(path, shaping)
    found = (re.fullmatch(r"Dimension[:,;\s]+(\d)", comment) for comment in sections[0].comments)
    dimension = int(next(filter(None, found))[1])
    return point_cloud(_numbers(path, sections[0].lines)[:, :dimension].real, str(path))


def _sections(text: str) -> Iterator[_Passage]:
    section = _Passage([], [])
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line):
            if section.lines:
                yield section
                section = _Passage([], [])
            section.comments.append(line.replace('"', "").strip().lstrip("% ").rstrip(",; \t"))
        elif section.comments and line.strip(',;"| \t'):
            section.lines.append((number, line))
    if section.lines:
        yield section


def _without_data(heading: str) -> str:
    """`Data (T (K) @ t=0)` labels a section."""
    found = re.fullmatch(r"Data\s*\((.*)\)", heading)
    return found[1] if found else heading


def _cells(line: str) -> list[str]:
    line = line.strip(",;| \t")
    if '"' in line:
        line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
    # Beside another separator, a comma between digits is a decimal mark.
    if "," in line and re.search(r"[;|]|[^,\s]\s+[^,\s]", line):
        line = line.replace(",", ".")
    return re.split(r"[,;|]", line) if re.search(r"[,;|]", line) else line.split()


def _numbers(path: Path, lines: Sequence[tuple[int, str]]) -> NDArray[Any]:
    rows: list[NDArray[Any]] = []
    for number, line in lines:
        cells = _cells(line)
        if rows and len(cells) != len(rows[0]):
            raise PodstepError(
                f"{path}, line {number}: {len(cells)} values, but line {lines[0][0]} has "
                f"{len(rows[0])}. The file is cut short or was edited: export it again."
            )
        try:
            rows.append(np.array(cells, dtype=float))
        except ValueError:
            rows.append(np.array([_number(path, number, cell) for cell in cells]))
    return np.array(rows)


def _number(path: Path, line: int, cell: str) -> complex:
    if (value := parse_number(cell)) is not None:
        return value
    try:
        return complex(cell.strip().replace("i", "j"))
    except ValueError:
        raise PodstepError(
            f"{path}, line {line}: `{cell.strip()[:60]}` is not a number. Export the file again."
        ) from None


def _mesh(path: Path, sections: Sequence[_Passage]) -> Mesh:
    titles = [section.comments[-1] for section in sections]
    if titles[:1] == ["Grid"]:
        axes = [_numbers(path, [line])[0] for line in sections[0].lines[:3]]
        if np.prod([len(axis) for axis in axes], dtype=float) > path.stat().st_size:
            raise PodstepError(
                f"{path} has fewer values than its grid has points. Export it again."
            )
        grids = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
        return point_cloud(np.column_stack([grid.ravel() for grid in grids]), str(path))
    if titles[:1] != ["Coordinates"]:
        axes = [_numbers(path, s.lines).ravel() for s in sections]
        if not axes or len({len(axis) for axis in axes}) != 1:
            raise PodstepError(f"{path} has no coordinates. Export it in the spreadsheet format.")
        return point_cloud(np.column_stack(axes), str(path))
    blocks = []
    for title, section in zip(titles[1:], sections[1:], strict=True):
        if (kind := title.removeprefix("Elements").strip(" ()")) in ELEMENTS:
            shape, order = ELEMENTS[kind]
            cells = _numbers(path, section.lines).astype(np.int64)[:, order] - 1
            blocks.append(cell_block(str(path), shape, cells))
    return mesh_from_blocks(str(path), _numbers(path, sections[0].lines), blocks)


def _check_count(
    path: Path, comments: Sequence[str], mesh: Mesh, columns: Sequence[NDArray[Any]]
) -> None:
    matches = (re.fullmatch(r"Nodes[:,;\s]+(\d{1,12})", comment) for comment in comments)
    promised = next((int(found[1]) for found in matches if found), len(mesh.points))
    for count in {len(mesh.points), *map(len, columns)} - {promised}:
        raise PodstepError(
            f"{path} has values at {count} points, but should have {promised}. "
            "It is cut short or was edited: export it again."
        )


def _archive(
    path: Path, labels: Sequence[Label], columns: Sequence[NDArray[Any]], mesh: Mesh
) -> Archive:
    units = {label.field: label.unit for label in labels}
    runs: dict[tuple[float, ...], dict[str, list[tuple[float, NDArray[Any]]]]] = {}
    for label, column in zip(labels, columns, strict=True):
        fields = runs.setdefault(label.values, {name: [] for name in units})
        fields[label.field].append((label.time, column))
    names = labels[0].parameters
    saved_runs = []
    for values, fields in runs.items():
        name = ", ".join(f"{key}={value:g}" for (key, _), value in zip(names, values, strict=True))
        times = {tuple(time for time, _ in series) for series in fields.values()}
        if len(times) > 1:
            raise PodstepError(
                f"{path}: the expressions {', '.join(units)} are not all given at the same times"
                f"{name and ' for '}{name}. Export each expression once, and all together."
            )
        reader = partial(_read, {key: [c for _, c in series] for key, series in fields.items()})
        saved_runs.append(SavedRun(name, np.array(times.pop()), reader, np.array(values)))
    return Archive(
        tuple(Quantity(name, len(mesh.points), unit=unit) for name, unit in units.items()),
        tuple(saved_runs),
        parameters=tuple(Variable(*name) for name in names),
        mesh=mesh,
        time_unit=labels[0].time_unit,
    )


def _read(columns: dict[str, list[NDArray[Any]]], fields: Sequence[Field]) -> Reading:
    return Reading(np.hstack([np.array(columns[field.name]) for field in fields]))
