"""Runs from the files that solvers write, and from arrays."""

from podstep_builder.runs.readers.memory import from_arrays
from podstep_builder.runs.readers.meshes import mesh_of, read_mesh
from podstep_builder.runs.readers.signals import read_inputs
from podstep_builder.runs.readers.source import open_data, read_runs
from podstep_builder.runs.readers.summary import describe
from podstep_builder.runs.readers.weights import checked_mass, layout_of, read_mass

__all__ = [
    "checked_mass",
    "describe",
    "from_arrays",
    "layout_of",
    "mesh_of",
    "open_data",
    "read_inputs",
    "read_mass",
    "read_mesh",
    "read_runs",
]
