"""The reference for the Python API, the command line and the study file, written from the code."""

import ast
import dataclasses
import enum
import inspect
import json
import re
import textwrap
import typing
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import typer.main
from pydantic import BaseModel

import podstep
import podstep_builder
from podstep.surrogate import Accuracy
from podstep.variables import Field, Input, Output, Parameter
from podstep_builder.cli.commands import app
from podstep_builder.pipeline.result import Result
from podstep_builder.study import Study

NOTICE = "<!-- `make docs` writes this page from the code. Change it there. -->"


def reference_pages():
    """Return the text of each page, by its file's name."""
    parts = {"python.md": python_api(), "commands.md": command_line(), "study.md": study_file()}
    return {name: "\n\n".join([NOTICE, *filter(None, part)]) + "\n" for name, part in parts.items()}


def python_api():
    yield "# Python"
    yield "These names are the API. The modules behind them may change."
    handed = {podstep: (Parameter, Input, Output, Field, Accuracy), podstep_builder: (Result,)}
    for package, others in handed.items():
        yield f"## {package.__name__}"
        things = [getattr(package, name) for name in package.__all__]
        for thing in (*sorted(things, key=inspect.isclass), *others):
            yield f"### {thing.__name__}"
            if inspect.isfunction(thing) or thing is podstep.Observer:
                yield call(thing)
            yield required(thing.__name__, inspect.getdoc(thing))
            if inspect.isclass(thing):
                yield table(("Attribute", "Meaning"), attributes(thing))
                yield from methods(thing)


def call(function):
    given = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
    line = function.__name__ + re.sub(r"<function (\w+) at \w+>", r"\1", str(bare))
    return f"```text\n{textwrap.fill(line, 96, subsequent_indent='    ')}\n```"


def attributes(kind):
    texts = attribute_texts(kind)
    if isinstance(kind, enum.EnumType):
        return [(f"`{x.name} = {x.value}`", texts.get(x.name)) for x in kind]
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    rows = [(f"`{field.name}`", texts.get(field.name)) for field in fields]
    for name, member in vars(kind).items():
        if not name.startswith("_") and isinstance(member, property | cached_property):
            rows.append((f"`{name}`", member.__doc__))
    return rows


def methods(kind):
    for name, member in vars(kind).items():
        if not name.startswith("_") and inspect.isfunction(member):
            yield f"#### {kind.__name__}.{name}"
            yield call(member)
            yield required(name, inspect.getdoc(member))


def required(name, description):
    if not description:
        raise ValueError(f"{name} is public, so give it a docstring or a `help=`.")
    return description


def command_line():
    yield "# Commands"
    yield "[Build and check a model](../guides/cli.md) shows them in use."
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p.metavar or p.name.upper() for p in command.params if not is_option(p)]
        yield f"## {name}"
        yield f"`podstep {name} {' '.join(arguments)}`"
        yield required(name, command.help)
        declared = inspect.signature(command.callback).parameters
        rows = [(f"`{usage(p, declared[p.name].annotation)}`", p.help) for p in command.params]
        own = sum(p.kind is not p.KEYWORD_ONLY for p in declared.values())
        yield table(("Argument", "Meaning"), rows[:own])
        if rows[own:]:
            shared = rows[own:]
            yield "It also takes the [options for data](#options-for-data)."
    yield "## Options for data"
    yield table(("Argument", "Meaning"), shared)


def is_option(parameter):
    return parameter.param_type_name == "option"


def usage(parameter, hint):
    if not is_option(parameter):
        return parameter.metavar or parameter.name.upper()
    value = parameter.metavar or "/".join(choices(hint))
    return f"{', '.join([*parameter.opts, *parameter.secondary_opts])} {value}".strip()


def choices(hint):
    inner = typing.get_args(hint)
    if typing.get_origin(hint) is typing.Literal:
        return [str(choice) for choice in inner]
    return [choice for each in inner for choice in choices(each)]


def study_file():
    yield "# Study keys"
    yield "[Build from a solver](../guides/solver.md) shows a whole study."
    own = []
    for key, field in Study.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        section = next((k for k in kinds if inspect.isclass(k) and issubclass(k, BaseModel)), None)
        if section is None:
            own.append(key)
            continue
        yield f"## [{key}{'.NAME' * (typing.get_origin(field.annotation) is dict)}]"
        yield required(key, section.__doc__ and inspect.getdoc(section))
        yield keys(section, section.model_fields)
    yield "## Outside any table"
    yield keys(Study, [key for key in own if key not in ("path", "notes")])


def keys(section, names):
    texts, fields = attribute_texts(section), section.model_fields
    rows = [(f"`{name}`", default(fields[name]), texts.get(name)) for name in names]
    return table(("Key", "Default", "Meaning"), rows)


def default(field):
    value = None if field.is_required() or field.default_factory else field.default
    return "" if value in (None, (), "") else f"`{json.dumps(value)}`"


def attribute_texts(kind):
    """Return the text under each attribute in the source, which Python does not keep."""
    texts = {}
    for ancestor in (k for k in reversed(kind.__mro__) if k.__module__.startswith("podstep")):
        body = ast.parse(textwrap.dedent(inspect.getsource(ancestor))).body[0].body
        for first, second in pairwise(body):
            if isinstance(first, ast.AnnAssign | ast.Assign) and isinstance(second, ast.Expr):
                target = first.target if isinstance(first, ast.AnnAssign) else first.targets[0]
                texts[target.id] = second.value.value
    return texts


def table(headings, rows):
    """Return a table whose rows begin with a name and end with its description."""

    def line(cells):
        required(cells[0], cells[-1])
        return f"| {' | '.join(' '.join(cell.split()).replace('|', '/') for cell in cells)} |"

    lines = [line(headings), "|---" * len(headings) + "|", *map(line, rows)]
    return "\n".join(lines) if rows else ""


if __name__ == "__main__":
    for name, text in reference_pages().items():
        (Path(__file__).parents[1] / "reference" / name).write_text(text, "utf-8")
