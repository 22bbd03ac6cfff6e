"""What the user means by SOURCE: an example, a study, data files or arrays."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from podstep import PodstepError
from podstep.surrogate import Description
from podstep_builder.pipeline.options import checked
from podstep_builder.problems import EXAMPLES, example_study
from podstep_builder.runs.readers import from_arrays, open_data
from podstep_builder.runs.run import Source
from podstep_builder.runs.source import study_source
from podstep_builder.study import Study, load_study
from podstep_builder.study.data import DataOptions
from podstep_builder.text import suggestion

Origin = str | os.PathLike[str] | ArrayLike | Mapping[str, ArrayLike]

ARRAYS = (
    *("times", "parameters", "parameter_names", "inputs", "input_names"),
    *("weights", "points", "mesh"),
)


@dataclass(frozen=True, eq=False)
class Opened:
    """The runs, none of them solved or read yet, and their study if there is one."""

    source: Source
    study: Study | None


def open_origin(
    origin: Origin, fields: Sequence[str], data: Mapping[str, Any], *, fresh: bool = False
) -> Opened:
    """Open what the user named. `data` holds more arrays, and keys of a study's `[data]` table.

    With `fresh`, a solver is sampled at other points than in a build.
    """
    data = {key: value for key, value in data.items() if value is not None}
    if not isinstance(origin, str | os.PathLike):
        arrays = {key: data.pop(key) for key in ARRAYS if key in data}
        options = checked(DataOptions, {**data, "fields": fields})
        return Opened(from_arrays(origin, options=options, **arrays), None)
    study = _study(origin)
    if study is None:
        options = checked(DataOptions, {**data, "fields": fields})
        return Opened(open_data(Path(origin), options), None)
    if data:
        raise PodstepError(
            f"`{next(iter(data))}` says how to read data, but {os.fspath(origin)} is a study. "
            "Put it in the study's `[data]` table."
        )
    return Opened(study_source(study, study.sampling.seed + fresh, fields), study)


def open_new_runs(origin: Origin, model: Description, data: Mapping[str, Any]) -> Source:
    """Open runs to compare with a model. Of a solver's, only the test runs are taken."""
    ramped = any(signal.interpolation == "linear" for signal in model.inputs)
    if ramped and not (isinstance(origin, str | os.PathLike) and _study(origin)):
        # So that the reader keeps the last row, which a held input does not use.
        data = {"interpolation": "linear", **data}
    try:
        opened = open_origin(origin, [field.name for field in model.fields], data, fresh=True)
    except PodstepError:
        # The fields may have other names. Any other fault comes up again.
        opened = open_origin(origin, (), data, fresh=True)
    tests = [case for case in opened.source.cases if case.role == "test"]
    solved = opened.study is not None and opened.study.solver is not None
    return replace(opened.source, cases=tests) if tests and solved else opened.source


def _study(origin: str | os.PathLike[str]) -> Study | None:
    path = Path(origin)
    if not os.fspath(origin).strip():
        raise PodstepError("The source is empty. Give an example's name, a study or a data file.")
    if path.suffix.lower() == ".podstep":
        raise PodstepError(f"{path} is a bundle, where runs are wanted. Give a study or data.")
    if path.suffix.lower() == ".toml":
        return load_study(path)
    # Before the examples, so that one written out by `podstep init` is built with its edits.
    for name in ("study", path.resolve().name, *EXAMPLES):
        if (path / f"{name}.toml").is_file():
            return load_study(path / f"{name}.toml")
    if origin in EXAMPLES and not path.is_file():
        return example_study(str(origin))
    if not path.exists() and str(path) == path.stem and not set("*?[") & set(path.name):
        raise PodstepError(
            f"`{path}` is neither a file nor a built-in example. {suggestion(path.name, EXAMPLES)}"
        )
    return None
