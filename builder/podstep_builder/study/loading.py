"""Read a study file, and say what is wrong with it in its own terms."""

import os
from collections.abc import Mapping
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from podstep import PodstepError
from podstep_builder.study.study import Study
from podstep_builder.study.syntax import as_typed, parse_toml
from podstep_builder.text import folded, locate, suggestion
from podstep_builder.text.decoding import decoded

LARGEST_FILE = 16 * 2**20
MOST_FAULTS_SHOWN = 8

KeyPath = tuple[str | int, ...]


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study. Nothing that it names is opened or run."""
    path = Path(path).absolute()
    if path.is_file() and path.stat().st_size > LARGEST_FILE:
        raise PodstepError(f"{path} is too large to be a study: the limit is 16 MiB.")
    text, notes = decoded(path)
    document = parse_toml(text, path)
    faults: list[str] = []
    content = _tidied(document, Study, (), path.parent, faults)
    if not faults:
        # A file called study.toml says less about its subject than its folder does.
        name = path.parent.name if path.stem == "study" and path.parent.name else path.stem
        try:
            return Study.model_validate({"name": name, **content, "path": path, "notes": notes})
        except ValidationError as error:
            faults = list(dict.fromkeys(_explained(fault) for fault in error.errors()))
    raise PodstepError("\n".join(f"{path}: {fault}" for fault in faults[:MOST_FAULTS_SHOWN]))


def path_in(folder: Path, written: str) -> Path:
    """Return the path that a study in `folder` means by what is written in it."""
    return locate(as_typed(written), folder)


def _tidied(value: Any, annotation: Any, place: KeyPath, folder: Path, faults: list[str]) -> Any:
    """Return a value as its annotation expects it, and note the keys that are not known.

    Letter case is forgiven in keys and choices, a lone value stands for a list of one, and a path
    starts from the study's folder.
    """
    kinds = _alternatives(annotation)
    kind = kinds[0]
    origin, arguments = get_origin(kind), get_args(kind)
    if isinstance(value, bool) and bool not in kinds and {int, float} & set(kinds):
        faults.append(f"{_named(place)} must be a number, not {str(value).lower()}.")
    elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, BaseModel):
        return _tidied_table(value, kind, place, folder, faults)
    elif isinstance(value, dict) and origin is dict:
        return {k: _tidied(v, arguments[1], (*place, k), folder, faults) for k, v in value.items()}
    elif origin is tuple and len(kinds) == 1:
        if place == ("solver", "command") and isinstance(value, str):
            faults.append(
                '`solver.command` must be a list, such as ["ccx", "-i", "job"]: no shell splits it.'
            )
        elif isinstance(value, list) or (arguments[-1] is ... and place[0] != "data"):
            items = enumerate(value if isinstance(value, list) else [value])
            return [_tidied(v, arguments[0], (*place, k), folder, faults) for k, v in items]
    elif isinstance(value, str) and origin is Literal:
        choices = {str(choice).casefold(): choice for choice in arguments}
        return choices.get(value.strip().casefold(), value)
    elif isinstance(value, str) and kinds == [Path]:
        return path_in(folder, value)
    return value


def _tidied_table(
    table: dict[str, Any], model: type[BaseModel], place: KeyPath, folder: Path, faults: list[str]
) -> dict[str, Any]:
    known = _keys(model)
    tidied = {}
    for typed, value in table.items():
        key = folded(typed)
        if key not in known:
            advice = _home_of(key) or suggestion(key, known)
            faults.append(f"{_named((*place, typed))} is not a known key. {advice}")
        elif key in tidied:
            faults.append(f"{_named((*place, key))} is given twice.")
        else:
            tidied[key] = _tidied(value, known[key], (*place, key), folder, faults)
    return tidied


def _keys(model: type[BaseModel]) -> dict[str, Any]:
    keys = {key: field.annotation for key, field in model.model_fields.items()}
    if model is Study:
        del keys["path"], keys["notes"]
    return keys


def _home_of(key: str) -> str:
    """Point to the table of a key that is spelt well but stands in the wrong place."""
    if key in _keys(Study):
        return "It belongs at the top of the file, outside any other table."
    for name, annotation in _keys(Study).items():
        kind = _alternatives(annotation)[0]
        if isinstance(kind, type) and issubclass(kind, BaseModel) and key in kind.model_fields:
            return f"It belongs in `[{name}]`."
    return ""


def _alternatives(annotation: Any) -> list[Any]:
    """Return the bare types that an annotation allows, but for None."""
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        options = (option for option in get_args(annotation) if option is not type(None))
        return [kind for option in options for kind in _alternatives(option)]
    return [annotation]


def _named(place: KeyPath) -> str:
    key = ".".join(part for part in place if isinstance(part, str))
    entries = [f"entry {part + 1} of " for part in place if isinstance(part, int)]
    return f"{''.join(entries[:1])}`{key}`"


def _explained(fault: Mapping[str, Any]) -> str:
    place, kind, given = fault["loc"], fault["type"], fault["input"]
    if kind == "value_error":
        cause = str(fault["ctx"]["error"])
        return f"in `[{_named(place).strip('`')}]`, {cause}" if place else cause
    if "range" in place[2:3] and kind in ("missing", "too_long", "too_short", "tuple_type"):
        return f"{_named(place[:3])} must be two numbers, [low, high], with decimal points."
    if kind == "missing":
        return f"{_named(place)} is missing."
    if kind == "model_type" and place[0] in ("parameters", "inputs"):
        return f"{_named(place)} must be a table, such as `{place[1]} = {{ range = [1, 2] }}`."
    if kind in ("model_type", "dict_type"):
        return f"{_named(place)} must be a table, such as `[{'.'.join(map(str, place[:2]))}]`."
    expected = fault["msg"].replace("Input should", "should", 1).replace("Tuple should", "should")
    return f"{_named(place)} {expected.split(', unable')[0]}, but is {repr(given)[:80]}."
