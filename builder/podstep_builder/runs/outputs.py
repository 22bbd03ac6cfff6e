"""Outputs as rows of a matrix that acts on a snapshot."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from scipy import sparse

from podstep import PodstepError
from podstep.arrays import Array, Indices
from podstep.variables import Field
from podstep_builder.runs.probes import probe
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.matrices import matrix_in
from podstep_builder.runs.run import Layout
from podstep_builder.study.tables import OutputTable
from podstep_builder.text import match_name, suggestion

Row = tuple[str, str, Indices, Array]
"""An output's name and unit, and the entries of the snapshot that it sums, with their factors."""


def output_functionals(
    outputs: Mapping[str, OutputTable], layout: Layout
) -> tuple[tuple[str, ...], tuple[str, ...], sparse.csr_array]:
    """Return names, units and the matrix (outputs, entries). No outputs means each field's mean.

    An output of a vector field that names no component becomes one output for each.
    """
    defaults = {f"{f.name}_mean": OutputTable(mean=True, field=f.name) for f in layout.fields}
    rows: list[Row] = []
    for name, table in (outputs or defaults).items():
        try:
            rows += _rows(name, table, layout)
        except PodstepError as error:
            raise PodstepError(f"in the study's `[outputs.{name}]`, {error}") from None
    names, units, entries, factors = zip(*rows, strict=True)
    for name in names:
        if names.count(name) > 1:
            raise PodstepError(f"two of the study's outputs are called `{name}`. Rename one.")
    starts = np.cumsum([0, *map(len, entries)])
    matrix = sparse.csr_array(
        (np.concatenate(factors), np.concatenate(entries), starts),
        shape=(len(rows), layout.fields[-1].stop),
    )
    matrix.sum_duplicates()
    return names, units, matrix


def _rows(name: str, table: OutputTable, layout: Layout) -> Iterator[Row]:
    if table.weights is not None:
        yield name, table.unit or "", *_functional(table.weights, table, layout)
        return
    field = _field(table, layout)
    unit = field.unit if table.unit is None else table.unit
    components = range(field.components) if table.component is None else [table.component]
    for component in components:
        nodes, factors = _combination(table, field, component, layout)
        label = "xyz"[component] if field.components <= 3 else component
        entries = field.start + nodes * field.components + component
        yield f"{name}_{label}" if len(components) > 1 else name, unit, entries, factors


def _field(table: OutputTable, layout: Layout) -> Field:
    fields = {field.name: field for field in layout.fields}
    if table.field is None and len(fields) > 1:
        raise PodstepError(f"`field` must say which field is meant. {suggestion('', fields)}")
    typed = next(iter(fields)) if table.field is None else table.field
    if (name := match_name(typed, fields)) is None:
        raise PodstepError(f"the runs have no field `{typed}`. {suggestion(typed, fields)}")
    if table.component is not None and table.component >= fields[name].components:
        raise PodstepError(
            f"`component` is {table.component}, but those of `{name}` are numbered "
            f"0 to {fields[name].components - 1}."
        )
    return fields[name]


def _combination(
    table: OutputTable, field: Field, component: int, layout: Layout
) -> tuple[Indices, Array]:
    """Return nodes of the field and their factors, which add up to one."""
    if table.node is not None:
        if table.node >= field.nodes:
            raise PodstepError(
                f"`node` is {table.node}, but those of `{field.name}` are numbered "
                f"0 to {field.nodes - 1}."
            )
        return np.array([table.node]), np.ones(1)
    if table.at is not None:
        mesh, in_cells = layout.mesh, field.location == "cell"
        if mesh is None or field.nodes != len(mesh.cell_types if in_cells else mesh.points):
            raise PodstepError(
                f"`at` needs the mesh of `{field.name}`, and the runs have none. "
                "Give a `mesh`, or use `node`."
            )
        stencil = probe(mesh, table.at, in_cells)
        return stencil.indices, stencil.weights
    chosen = np.arange(field.stop - field.start) % field.components == component
    volumes = (layout.weights[layout.fields.index(field)] @ chosen.astype(float))[chosen]
    return np.arange(field.nodes), volumes / volumes.sum()


def _functional(path: Path, table: OutputTable, layout: Layout) -> tuple[Indices, Array]:
    factors = _read_factors(path)
    entries = np.arange(layout.fields[-1].stop)
    if table.field is not None or len(factors) != len(entries) or table.component is not None:
        field = _field(table, layout)
        entries = entries[field.rows]
        if table.component is not None:
            entries = entries[table.component :: field.components]
    if len(factors) != len(entries):
        raise PodstepError(f"{path} has {len(factors)} numbers, but {len(entries)} are needed.")
    if not np.isfinite(factors).all():
        raise PodstepError(f"number {np.isfinite(factors).argmin() + 1} of {path} is not finite.")
    return entries[factors != 0], factors[factors != 0]


def _read_factors(path: Path) -> Array:
    with reading(path):
        values = matrix_in(path)
        values = np.asarray(values.toarray() if sparse.issparse(values) else values)
    if values.dtype.kind not in "fiub":
        raise PodstepError(f"{path} holds values of type {values.dtype}. They must be real.")
    return values.astype(np.float64).ravel()
