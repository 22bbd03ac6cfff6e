"""Runs from the files that solvers write, and from arrays."""

from podstep_builder.runs.readers.memory import from_arrays
from podstep_builder.runs.readers.signals import read_inputs
from podstep_builder.runs.readers.source import open_data, read_runs
from podstep_builder.runs.readers.summary import describe

__all__ = ["describe", "from_arrays", "open_data", "read_inputs", "read_runs"]
