"""Settle the axes and the stacked fields of one array, and tell the user what was assumed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Quantity, allocate
from podstep_builder.runs.readers.arrays.axes import (
    Axes,
    Sizes,
    possible_axes,
    size_of,
    stacked_fields,
    time_axis,
)
from podstep_builder.runs.readers.arrays.steady import steady_axes
from podstep_builder.runs.readers.containers.stored import Stored, copy_run
from podstep_builder.study.data import DataOptions

_NATIVE: tuple[Axes, ...] = (("times", "nodes"), ("runs", "times", "nodes"))


class UnclearAxesError(PodstepError):
    """Only a guess could say which axis is time. A caller may know the number of times."""

    def __init__(self, message: str, choices: Mapping[Axes, int]) -> None:
        super().__init__(message)
        self.choices = choices
        """Each reading, the usual one first, with its number of times."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.choices)


@dataclass(frozen=True, eq=False)
class Arranged:
    """An array of snapshots whose axes are known."""

    name: str
    array: Stored
    axes: Axes
    notes: tuple[str, ...] = ()
    inferred: bool = False
    """Whether the values, and not the sizes, decided the axes."""

    @property
    def runs(self) -> int:
        return size_of("runs", self.array.shape, self.axes)

    @property
    def times(self) -> int:
        return size_of("times", self.array.shape, self.axes)

    @property
    def nodes(self) -> int:
        return size_of("nodes", self.array.shape, self.axes)

    @property
    def components(self) -> int:
        return size_of("components", self.array.shape, self.axes)

    def run(self, index: int) -> NDArray[Any]:
        """Return (times, entries)."""
        dtype = np.result_type(np.float32, self.array.dtype)
        snapshots = allocate(self.name, (self.times, self.nodes * self.components), dtype)
        copy_run(self.array, self.axes, index, snapshots)
        return snapshots


def arranged(
    place: str,
    name: str,
    array: Stored,
    sizes: Sizes,
    options: DataOptions,
    native: bool,
    promised: bool,
) -> Arranged:
    """Return the array with its axes.

    Where the sizes leave a choice, a `promised` array has the native order. Any other is judged
    by its values, and failing that is (runs, times, nodes) only if its format is `native`.
    """
    subject = f"{place}: `{name}` has shape {array.shape}"
    if array.dtype.hasobject:
        array.read(())
    if not array.numeric or not array.shape or 0 in array.shape:
        raise PodstepError(f"{subject} and type {array.dtype}. Snapshots must be numbers.")
    if options.axes is not None:
        return Arranged(name, array, _given_axes(subject, array.shape, options.axes, sizes))
    if sizes.steady:
        axes = steady_axes(array.shape, sizes.steady, sizes.nodes)
        note = f"{subject}. {_taken(axes, ', a steady sweep')}"
        return Arranged(name, array, axes, (note,) * (not options.steady))
    choices = possible_axes(array.shape, sizes)
    if not choices:
        raise PodstepError(
            f"{subject}, but there are {sizes.times or 'too few'} times. The axes must be "
            "(runs, times, nodes), with one time for each snapshot, the first included."
        )
    first = Arranged(name, array, choices[0])
    exchanged = tuple({"times": "nodes", "nodes": "times"}.get(a, a) for a in first.axes)
    rival = next((axes for axes in choices if axes == exchanged), None)
    verdict = time_axis(first.run(0)) if rival and not promised else None
    if rival and verdict:
        axes = rival if verdict[0] else first.axes
        note = f"{subject}. {_taken(axes, f', since {verdict[1]}')}"
        return Arranged(name, array, axes, (note,), inferred=True)
    if first.axes in _NATIVE and (promised or len(choices) == 1):
        return first
    if len(choices) > 1 and not _is_usual(first, native, sizes, rival is not None):
        listed = " or ".join(_option(axes) for axes in choices[:4])
        raise UnclearAxesError(
            f"{subject}, and nothing tells which axis is which. Save the times, parameters and "
            f"points beside it, or set {listed}, with --axes or in a study's [data].",
            {axes: size_of("times", array.shape, axes) for axes in choices},
        )
    return replace(first, notes=(f"{subject}. {_taken(first.axes)}",), inferred=rival is not None)


def _is_usual(found: Arranged, native: bool, sizes: Sizes, doubt_of_time: bool) -> bool:
    if doubt_of_time:
        # A matrix is as often saved with a column for each time as with a row.
        return native and found.axes == _NATIVE[1]
    if found.axes[0] == "runs":
        return (
            found.axes[1] == "times" or bool(sizes.nodes) or (native and found.runs < found.nodes)
        )
    # One run, whose other axes are those of a grid or of components.
    return "runs" not in found.axes and (found.axes[0] == "times" or 1 in found.array.shape)


def _given_axes(subject: str, shape: tuple[int, ...], axes: Axes, sizes: Sizes) -> Axes:
    if len(axes) != len(shape):
        raise PodstepError(f"{subject}, but {_option(axes)} names {len(axes)}. Name each axis.")
    if sizes.times not in (None, size_of("times", shape, axes)):
        raise PodstepError(
            f"{subject}, so {_option(axes)} gives it {size_of('times', shape, axes)} times, but "
            f"there are {sizes.times}. Name the axes in the array's order."
        )
    return axes


def _option(axes: Axes) -> str:
    return f'`axes = "{", ".join(axes)}"`'


def _taken(axes: Axes, reason: str = "") -> str:
    return f"Its axes were taken as ({', '.join(axes)}){reason}. Set `axes` if they are not."


def stack_of(
    place: str, found: Arranged, points: int | None, options: DataOptions
) -> tuple[tuple[Quantity, ...], tuple[str, ...]]:
    """Return the fields that lie end to end in the array, or none if it is one field, and notes."""
    stack, notes = options.stack, ()
    if stack is None:
        if found.axes.count("nodes") != 1 or found.components > 1 or points == found.nodes:
            return (), ()
        stack = stacked_fields(found.run(0))
        if stack > 1:
            return _equal(found, stack), (
                f"{place}: each snapshot has {stack} blocks of {found.nodes // stack} values that "
                f"differ greatly in size. They were taken as the fields u1 to u{stack}. "
                "Set `stack` to name them, or `stack = 1` for one field.",
            )
        if points and found.nodes % points == 0:
            raise PodstepError(
                f"{place}: each snapshot has {found.nodes} values for {points} points. If it holds "
                f"fields end to end, set `stack = {found.nodes // points}`, with --stack or in a "
                "study's [data]. Save a vector as (runs, times, nodes, components)."
            )
    if isinstance(stack, int) and found.nodes % stack == 0:
        return (_equal(found, stack) if stack > 1 else ()), notes
    if isinstance(stack, dict) and sum(stack.values()) == found.nodes:
        return tuple(Quantity(name, n, found.components) for name, n in stack.items()), notes
    raise PodstepError(
        f"{place}: `stack = {stack}` does not divide the {found.nodes} values of a snapshot. "
        "Give the number of equal fields, or sizes that add up to that."
    )


def _equal(found: Arranged, count: int) -> tuple[Quantity, ...]:
    nodes = found.nodes // count
    return tuple(Quantity(f"u{index + 1}", nodes, found.components) for index in range(count))
