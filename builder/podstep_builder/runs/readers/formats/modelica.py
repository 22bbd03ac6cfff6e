"""The results that Dymola and OpenModelica write: named signals, each a field of one node."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.variables import Field
from podstep_builder.runs.readers.archive import Archive, Quantity, Reading, SavedRun, Survey
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.study.data import DataOptions


def recognises(sample: Sample) -> bool:
    """It is a MATLAB file of version 4, whose first array has this name."""
    return sample.start.startswith(b"Aclass\0", 20)


def read(path: Path, options: DataOptions) -> Archive:
    names, descriptions, places, table = isolated(_load, path)
    # An event has two rows at one time, of which the second holds from then on.
    table = table[np.append(np.diff(table[:, 0]) != 0, True)]
    # Connected variables share a column, some with the other sign. Column 1 is the time.
    columns = {
        name: int(column)
        for name, (matrix, column) in zip(names, places[:, :2], strict=True)
        if matrix == 2 and abs(column) > 1
    }
    plainest = sorted(columns, key=lambda name: ("der(" in name, name.count(".")))
    own = {abs(columns[name]): name for name in reversed(plainest)}
    units = {name: _unit(text) for name, text in zip(names, descriptions, strict=True)}
    quantities = tuple(
        Quantity(name, 1, unit=units[name], on_request="der(" in name or own[abs(column)] != name)
        for name, column in columns.items()
    )

    def snapshots(fields: Sequence[Field]) -> Reading:
        chosen = np.array([columns[field.name] for field in fields])
        return Reading(table[:, np.abs(chosen) - 1] * np.sign(chosen).astype(table.dtype))

    def survey(asked: Sequence[str]) -> Survey:
        changing = (n for n in asked if n in columns and np.ptp(table[:, abs(columns[n]) - 1]))
        return Survey(frozenset(changing), frozenset(asked) - columns.keys())

    run = SavedRun(path.stem, table[:, 0].astype(np.float64), snapshots, survey=survey)
    return Archive(quantities, (run,), time_unit="s")


def _unit(description: str) -> str:
    """Dymola ends a description in `[K|degC]`, with the unit of display after the bar."""
    found = re.search(r"\[([^\[\]|:]*)[^\[\]]*\]$", description)
    return found[1] if found else ""


def _load(path: Path) -> tuple[list[str], list[str], Indices, Array]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        arrays = loadmat(file, chars_as_strings=False)

    def texts(rows: NDArray[Any]) -> list[str]:
        return ["".join(row).strip("\0 ") for row in rows]

    heading = texts(arrays["Aclass"])
    if heading[:2] != ["Atrajectory", "1.1"] or "data_2" not in arrays:
        raise PodstepError(
            f"{path} is a file of Modelica, but not a simulation's result. Give that."
        )
    keys = ("name", "description", "dataInfo", "data_2")
    names, descriptions, places, table = (
        arrays[k].T if "binTrans" in heading else arrays[k] for k in keys
    )
    return texts(names), texts(descriptions), places, table
