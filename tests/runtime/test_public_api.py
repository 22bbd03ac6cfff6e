"""`public_api.txt` lists what users may rely on. Lines may be added, but never taken away."""

import dataclasses
import enum
import inspect
from pathlib import Path

import podstep
from podstep.surrogate import Accuracy
from podstep.variables import Field, Input, Output, Parameter

REACHED = (Accuracy, Field, Input, Output, Parameter)
"""Not imported by users, but what a model's attributes are."""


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
            if not member.startswith("_"):
                yield from lines_of(f"{name}.{member}", value)


def public_api():
    things = {name: getattr(podstep, name) for name in podstep.__all__}
    things |= {kind.__name__: kind for kind in REACHED}
    return sorted(line for name, thing in things.items() for line in lines_of(name, thing))


def test_the_public_api_is_the_listed_one():
    assert public_api() == (Path(__file__).parent / "public_api.txt").read_text().splitlines()
