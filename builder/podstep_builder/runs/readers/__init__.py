"""Runs from the files that solvers write, and from arrays."""

from podstep_builder.runs.readers.sources.files import open_data, read_runs
from podstep_builder.runs.readers.sources.memory import from_arrays
from podstep_builder.runs.readers.sources.summary import describe
from podstep_builder.runs.readers.tables.signals import read_inputs

__all__ = ["describe", "from_arrays", "open_data", "read_inputs", "read_runs"]
