"""What the user means by SOURCE: an example, a study, data files or arrays."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from podstep import PodstepError
from podstep.surrogate import Description
from podstep_builder.problems import EXAMPLES, example_study
from podstep_builder.runs.readers import from_arrays, open_data
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.sources.files import AS_IN_OPTIONS, Interpolations
from podstep_builder.runs.readers.sources.memory import ARRAYS
from podstep_builder.runs.run import Source
from podstep_builder.runs.source import study_source
from podstep_builder.study import Study, load_study
from podstep_builder.study.data import DataOptions
from podstep_builder.study.options import checked
from podstep_builder.text import listed, suggestion

Origin = str | os.PathLike[str] | ArrayLike | Mapping[str, ArrayLike]

_STUDY = re.compile(r"^\s*\[\s*(solver|data)\s*\]", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Opened:
    """The runs, none of them solved or read yet, and their study if there is one."""

    source: Source
    study: Study | None


def open_origin(
    origin: Origin,
    fields: Sequence[str],
    data: Mapping[str, Any],
    *,
    fresh: bool = False,
    interpolations: Interpolations = AS_IN_OPTIONS,
) -> Opened:
    """Open what the user named. `data` holds more arrays, and keys of a study's `[data]` table.

    With `fresh`, a solver is sampled at other points than in a build.
    """
    data = {key: value for key, value in data.items() if value is not None}
    known = {*ARRAYS, *DataOptions.model_fields} - {"file"}
    for key in sorted(data.keys() - known):
        raise PodstepError(f"`{key}` is not an option. {suggestion(key, sorted(known))}")
    if not isinstance(origin, str | os.PathLike):
        if not isinstance(data.get("mass", ""), str | os.PathLike):
            data["weights"] = data.pop("mass")
        arrays = {key: data.pop(key) for key in (*ARRAYS, "mesh") if key in data}
        options = checked(DataOptions, {**data, "fields": fields})
        return Opened(
            from_arrays(origin, options=options, interpolations=interpolations, **arrays), None
        )
    # With files, `times` is the name of an array or a column, and `inputs` are those of columns.
    for key in (key for key in ARRAYS if not _are_names(data.get(key, ""))):
        raise PodstepError(
            f"`{key}` goes with arrays of snapshots, but {os.fspath(origin)} is not one. "
            "Save it in the file, or list the runs in a table."
        )
    study = _study(origin)
    if study is None:
        options = checked(DataOptions, {**data, "fields": fields})
        return Opened(open_data(Path(origin), options, interpolations), None)
    if data:
        raise PodstepError(
            f"`{next(iter(data))}` says how to read data, but {os.fspath(origin)} is a study. "
            "Put it in the study's `[data]` table."
        )
    return Opened(study_source(study, study.sampling.seed + fresh, fields), study)


def open_new_runs(origin: Origin, model: Description, data: Mapping[str, Any]) -> Source:
    """Open runs to compare with a model. Of a solver's, only the test runs are taken."""
    interpolations = {f"input_{i + 1}": u.interpolation for i, u in enumerate(model.inputs)}
    interpolations |= {signal.name: signal.interpolation for signal in model.inputs}
    data = {key: value for key, value in data.items() if value is not None}
    if isinstance(origin, str | os.PathLike) and _study(origin) is None:
        data.setdefault("levels", {p.name: p.levels for p in model.parameters if p.levels})
        logged = {output.name for output in model.outputs}
        if all(field.stop - field.start == 1 and field.name in logged for field in model.fields):
            data.setdefault("inputs", tuple(signal.name for signal in model.inputs))
        data.setdefault("steady", None if model.horizon else True)
    elif not isinstance(origin, str | os.PathLike) and not model.horizon:
        data.setdefault("steady", True)
    open_fields = partial(open_origin, origin, data=data, fresh=True, interpolations=interpolations)
    try:
        opened = open_fields([field.name for field in model.fields])
    except PodstepError:
        # The fields may have other names. Any other fault comes up again.
        opened = open_fields(())
    tests = [case for case in opened.source.cases if case.role == "test"]
    solved = opened.study is not None and opened.study.solver is not None
    return replace(opened.source, cases=tests) if tests and solved else opened.source


def _are_names(value: object) -> bool:
    return isinstance(value, str | list | tuple) and all(isinstance(name, str) for name in value)


def _study(origin: str | os.PathLike[str]) -> Study | None:
    path = Path(origin)
    if not os.fspath(origin).strip():
        raise PodstepError("The source is empty. Give an example's name, a study or a data file.")
    if path.suffix.lower() == ".podstep":
        raise PodstepError(f"{path} is a bundle, where runs are wanted. Give a study or data.")
    if path.suffix.lower() == ".toml":
        return load_study(path)
    # Before the examples, so that one written out by `podstep init` is built with its edits.
    if study := _study_in(path):
        return load_study(study)
    if origin in EXAMPLES and not path.is_file():
        return example_study(str(origin))
    if not path.exists() and str(path) == path.stem and not set("*?[") & set(path.name):
        raise PodstepError(
            f"`{path}` is neither a file nor a built-in example. {suggestion(path.name, EXAMPLES)}"
        )
    return None


def _study_in(folder: Path) -> Path | None:
    """Return a folder's study. The files beside one are its own, and must not pass for runs."""
    for name in ("study", folder.resolve().name):
        if (folder / f"{name}.toml").is_file():
            return folder / f"{name}.toml"
    studies = [file for file in sorted(folder.glob("*.toml")) if _STUDY.search(Sample(file).text)]
    if studies[1:]:
        names = listed(file.name for file in studies)
        raise PodstepError(f"{folder} holds several studies: {names}. Name one.")
    return studies[0] if studies else None
