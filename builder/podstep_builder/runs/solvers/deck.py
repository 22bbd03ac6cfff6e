"""Fill in the templates of an input deck and of a command's arguments."""

import sys
import traceback
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2
import jinja2.meta

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.study import Study
from podstep_builder.text import suggestion
from podstep_builder.text.decoding import decoded


def _short(value: Any) -> Any:
    """Round to 12 digits: Fortran programs read 20 characters, and drop the exponent beyond."""
    if isinstance(value, list):
        return [_short(entry) for entry in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


_ENVIRONMENT = jinja2.Environment(
    undefined=jinja2.StrictUndefined,
    finalize=_short,
    keep_trailing_newline=True,
    trim_blocks=True,
    lstrip_blocks=True,
    # Jinja's own `{#` is ordinary text in OpenFOAM's dictionaries and in shell scripts.
    comment_start_string="{{#",
    comment_end_string="#}}",
)


def template_values(study: Study, parameters: Array, inputs: Array) -> dict[str, Any]:
    """Return all that a template may name. `inputs` has a row for each of the solver's times."""
    assert study.solver is not None
    # Rounded here as well, since a filter such as `join` turns numbers into text by itself.
    numbers = dict(zip(study.parameters, _short(parameters.tolist()), strict=True))
    signals = dict(zip(study.inputs, _short(inputs.T.tolist()), strict=True))
    values = {"parameters": numbers, "inputs": signals, "python": sys.executable, "zip": zip}
    if study.time is not None:
        values["times"] = _short(study.time.times.tolist())
    return study.solver.options | numbers | signals | values


def read_deck(path: Path) -> str:
    """Return a template. Bytes of an unknown code page are escaped, to be written back as is."""
    text, guessed = decoded(path)
    return path.read_text("utf-8", "surrogateescape") if guessed else text


def names_used(template: str, place: str, known: dict[str, Any]) -> set[str]:
    """Return the names in a template, having checked that it parses and that all are known."""
    try:
        used = jinja2.meta.find_undeclared_variables(_ENVIRONMENT.parse(template))
    except jinja2.TemplateSyntaxError as error:
        raise PodstepError(f"{place}, line {error.lineno}: {error.message}") from None
    for name in sorted(used - known.keys()):
        raise PodstepError(f"{place}: the study defines no `{name}`. {suggestion(name, known)}")
    return used


def filled(template: str, place: str, values: dict[str, Any]) -> str:
    try:
        return _compiled(template).render(values)
    except Exception as error:  # An expression in a template can fail as any Python can.
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == "<template>"]
        raise PodstepError(f"{place}{''.join(lines[-1:])}: {error}") from None


@lru_cache(maxsize=32)
def _compiled(template: str) -> jinja2.Template:
    return _ENVIRONMENT.from_string(template)
