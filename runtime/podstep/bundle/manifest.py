"""`manifest.json`: its parsing, and the type and sense of each entry."""

import hashlib
import json
import math
import typing
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar

from podstep import limits
from podstep.bundle.archive import MANIFEST, REMEDY, check_name
from podstep.errors import PodstepError
from podstep.surrogate import Description
from podstep.variables import Input, Parameter

FORMAT_VERSION = 2
INFINITE = 1e300
"""Stands for infinity, which JSON lacks, as in the error of a run that diverged."""
T = TypeVar("T")


@dataclass(frozen=True)
class Listing:
    """What a member must be."""

    size: int
    sha256: str


@dataclass(frozen=True)
class Contents:
    """The entries of the manifest that are not part of the `Description`."""

    rank: int
    state_size: int
    self_test_tolerance: float
    members: Mapping[str, Listing]


def digest(value: object) -> str:
    """Return the SHA-256 of a JSON value, whatever its spacing and order of keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def parse(content: bytes) -> dict[str, Any]:
    """Return the manifest as JSON values, if it is of a format that this version reads."""
    manifest = parse_json(MANIFEST, content)
    if not isinstance(manifest, dict) or "format_version" not in manifest:
        raise _fault("has no `format_version`, so this is not a podstep bundle")
    version = _convert(int, manifest["format_version"], "format_version")
    if version > FORMAT_VERSION:
        raise PodstepError(
            f"the bundle has format version {version}, which is newer than this podstep reads "
            f"({FORMAT_VERSION}). Upgrade podstep."
        )
    if version < 1:
        raise _fault(f"has the unknown format version {version}")
    return manifest


def parse_json(name: str, content: bytes) -> Any:
    """Return the value of a member in JSON."""
    try:
        if _too_deep(content):
            raise ValueError(
                f"it is nested more deeply than the limit of {limits.MANIFEST_DEPTH} levels"
            )
        return json.loads(content.decode("utf-8-sig"))
    except ValueError as error:
        raise PodstepError(f"{name} is not valid JSON: {error}. {REMEDY}") from None


def interpret(manifest: Mapping[str, Any]) -> tuple[Description, Contents]:
    """Return the checked entries. Unknown ones are ignored, so that later versions can add some."""
    description = read_record(Description, manifest, "")
    contents = read_record(Contents, manifest, "")
    _check_description(description)
    if max(contents.rank, contents.state_size) > limits.STATE_SIZE:
        raise _fault(
            f"gives a rank of {contents.rank:,} and a state of {contents.state_size:,}, "
            f"and the limit is {limits.STATE_SIZE:,}"
        )
    if not 1 <= contents.rank <= contents.state_size:
        raise _fault(f"gives a rank of {contents.rank} for a state of {contents.state_size}")
    if len(contents.members) > limits.MEMBERS:
        raise _fault(f"lists more members than the limit of {limits.MEMBERS}")
    for name, listing in contents.members.items():
        check_name(name)
        if listing.size > limits.MEMBER_BYTES:
            raise _fault(
                f"gives {name} {listing.size:,} bytes, and the limit is {limits.MEMBER_BYTES:,}"
            )
    return description, contents


def check_checksum(manifest: Mapping[str, Any]) -> None:
    """Catch a changed digit, which nothing else would in an unzipped bundle."""
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    if "checksum" in manifest and manifest["checksum"] != digest(rest):
        raise PodstepError(
            f"{MANIFEST} is damaged or was edited: it does not match its checksum. {REMEDY} "
            "If you edited it on purpose, remove its `checksum` entry."
        )


def _too_deep(content: bytes) -> bool:
    """Measure the nesting without Python's parser, which recurses."""
    unescaped = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = unescaped.translate(None, bytes(set(range(256)) - set(b'"[]{}')))
    depth, quoted = 0, False
    for mark in marks.replace(b'""', b"").decode():
        if mark == '"':
            quoted = not quoted
        elif not quoted:
            depth += 1 if mark in "[{" else -1
            if depth > limits.MANIFEST_DEPTH:
                return True
    return False


def _check_description(description: Description) -> None:
    if not (0 < description.dt < math.inf and math.isfinite(description.start_time)):
        raise _fault(f"gives a `dt` of {description.dt} from the time {description.start_time}")
    for kind in ("parameters", "inputs", "outputs", "fields"):
        names = [variable.name for variable in getattr(description, kind)]
        if len(set(names)) < len(names):
            raise _fault(f"gives two {kind} the same name")
    ranged: tuple[Parameter | Input, ...] = (*description.parameters, *description.inputs)
    for variable in ranged:
        if variable.minimum > variable.maximum:
            raise _fault(f"gives {variable.name!r} a minimum above its maximum")
    stop = 0
    for field in description.fields:
        size = field.stop - field.start
        if field.start != stop or not 1 <= field.components <= size or size % field.components:
            raise _fault(f"gives the field {field.name!r} entries that do not fit the others")
        stop = field.stop
    if not stop:
        raise _fault("lists no field")


@cache
def _hints(record: type) -> dict[str, Any]:
    return typing.get_type_hints(record)


def read_record(record: type[T], value: Mapping[str, Any], prefix: str) -> T:
    arguments = {}
    kind: Any = record
    for field in fields(kind):
        if field.name in value:
            hint = _hints(kind)[field.name]
            arguments[field.name] = _convert(hint, value[field.name], prefix + field.name)
        elif field.default is MISSING and field.default_factory is MISSING:
            raise _fault(f"lacks the entry `{prefix}{field.name}`")
    return record(**arguments)


def _convert(hint: Any, value: Any, place: str) -> Any:
    """Return a JSON value as the type `hint`. Every integer in a manifest is a count."""
    if hint is Any or (hint in (str, bool) and type(value) is hint):
        return value
    if hint is int and type(value) is int and 0 <= value < 2**63:
        return value
    if hint is float and type(value) in (int, float) and abs(value) <= INFINITE:
        return float(value) if abs(value) < INFINITE else value * math.inf
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is UnionType:
        return None if value is None else _convert(arguments[0], value, place)
    if origin is Literal and value in arguments:
        return value
    if origin is tuple and isinstance(value, list):
        if arguments[-1] is Ellipsis or len(value) == len(arguments):
            return tuple(_convert(arguments[0], v, f"{place}[{i}]") for i, v in enumerate(value))
    elif origin is Mapping and isinstance(value, dict):
        return {key: _convert(arguments[1], v, f"{place}.{key}") for key, v in value.items()}
    elif isinstance(hint, type) and is_dataclass(hint) and isinstance(value, dict):
        return read_record(hint, value, f"{place}.")
    raise _fault(f"has an invalid `{place}`: {repr(value)[:60]}")


def _fault(what: str) -> PodstepError:
    return PodstepError(f"{MANIFEST} {what}. {REMEDY}")
