"""`public_api.txt` lists what users may rely on. Lines may be added, but never taken away."""

import dataclasses
import enum
import inspect
import re
import typing
from pathlib import Path

import typer.main
from pydantic import BaseModel

import podstep
import podstep_builder
from podstep.bundle import open_bundle
from podstep.surrogate import Accuracy
from podstep.variables import Field, Input, Output, Parameter
from podstep_builder.cli.commands import app
from podstep_builder.exports.c import c_sources
from podstep_builder.pipeline.result import Result
from podstep_builder.study import Study

HERE = Path(__file__).parent
REACHED = (Accuracy, Field, Input, Output, Parameter, Result)
"""Not imported by users, but handed to them."""


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def lines_of(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif not inspect.isclass(thing):
        yield name
    elif issubclass(thing, Exception):
        yield f"{name}: {thing.__base__.__name__}"
    else:
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        members = {field.name: None for field in fields} | dict(vars(thing))
        for member, value in members.items():
            if not member.startswith("_") or (member == "__init__" and thing is podstep.Observer):
                yield from lines_of(f"{name}.{member}", value)


def python_names():
    things = {name: getattr(podstep, name) for name in podstep.__all__}
    things |= {f"podstep_builder.{n}": getattr(podstep_builder, n) for n in podstep_builder.__all__}
    things |= {kind.__name__: kind for kind in REACHED}
    # A function that is a default prints with its address.
    lines = (line for name, thing in things.items() for line in lines_of(name, thing))
    return [re.sub(r"<function (\w+) at \w+>", r"\1", line) for line in lines]


def flags():
    commands = typer.main.get_command(app).commands.items()
    return [f"command: {name} {flag}" for name, c in commands for p in c.params for flag in p.opts]


def study_keys(table=Study, prefix="study: "):
    for key, field in table.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        inner = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, BaseModel)]
        if inner:
            yield from study_keys(inner[0], f"{prefix}{key}.")
        elif table is not Study or key not in ("path", "notes"):
            yield prefix + key


def c_names():
    bundle = open_bundle(HERE / "format_1" / "model.podstep")
    header = re.sub(r"/\*.*?\*/", "", c_sources(bundle, "model")["model.h"], flags=re.DOTALL)
    functions = re.findall(r"(?ms)^(?:MODEL_API )?(\w+ model_\w+\(.*?\);)", header)
    macros = re.findall(r"^#define (MODEL_\w+)", header, flags=re.MULTILINE)
    return [f"C: {' '.join(text.split())}" for text in {*functions, *macros}]


def public_api():
    return sorted([*python_names(), *flags(), *study_keys(), *c_names()])


def test_the_public_api_is_the_listed_one():
    assert public_api() == (HERE / "public_api.txt").read_text().splitlines()
