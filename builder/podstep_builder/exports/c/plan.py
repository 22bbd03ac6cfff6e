"""A stepper rearranged for speed.

A step is a chain of stages, each `activation(bias + sum of source @ weights)`, and the last gives
the change of the state. Linear layers that follow one another are multiplied out, so that a step
waits for one product between activations. Whatever depends on the parameters is computed at the
start of a run, into one array of hoisted values.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program.parts import Layer
from podstep.stepper import Stepper

Linear = dict[str, Array]
"""The sum of `source @ matrix` over named sources. The source "bias" is [1, scaled parameters]."""

_GIVEN = ("bias", "drive", "state")


@dataclass(frozen=True, eq=False)
class Term:
    """`source @ weights`, where the source is "state", "drive" or an earlier stage."""

    source: str
    rows: int
    address: str
    """The name of the table of weights, or their place among the hoisted values."""
    weights: Array | None
    """None if they are hoisted."""


@dataclass(frozen=True, eq=False)
class Stage:
    """One layer of the step."""

    name: str
    width: int
    bias: int
    """Where its bias starts among the hoisted values."""
    terms: tuple[Term, ...]
    activated: bool


@dataclass(frozen=True, eq=False)
class Sum:
    """`factors @ terms`, which is added to the hoisted values from `offset` on."""

    name: str
    meaning: str
    factors: Literal["scaled", "features"]
    """Either [1, scaled parameters], or as many Chebyshev features as `terms` has rows."""
    terms: Array
    offset: int


@dataclass(frozen=True, eq=False)
class Plan:
    """What the C computes at the start of a run, and at each step."""

    degrees: Indices
    """Those rows of the stepper's that some table uses."""
    sums: tuple[Sum, ...]
    stages: tuple[Stage, ...]
    hoisted_size: int


def plan_step(stepper: Stepper) -> Plan:
    """Return the plan that computes the same step."""
    n = stepper.state_size
    layers = _flatten(stepper)
    biases = np.concatenate([linear.pop("bias") for _, linear, _ in layers], axis=1)
    size = biases.shape[1]
    sums = [Sum("bias_terms", "The biases of all layers", "scaled", biases, 0)]
    if stepper.forcing[:, -1].any():
        constant = stepper.forcing[:, -1]
        sums.append(Sum("source_terms", "The constant change", "features", constant, size - n))

    change, hoisted = layers[-1][1], []
    for source, table in (("drive", stepper.forcing[:, :-1]), ("state", stepper.transition)):
        if len(table):
            # The first feature is 1, so what the network adds to these weights belongs with it.
            change[source] = change[source] + table[0]
        if table[1:].any():
            terms = np.concatenate([change.pop(source)[None], table[1:]]).reshape(len(table), -1)
            meaning = f"The weights from the {source} to the change"
            sums.append(Sum(f"{source}_terms", meaning, "features", terms, size))
            hoisted.append(Term(source, table.shape[1], f"hoisted + {size}", None))
            size += terms.shape[1]

    stages, bias = [], 0
    for name, linear, activated in layers:
        width = next(iter(linear.values())).shape[1] if name != "change" else n
        # Sources stand in the order in which they are ready, so the step waits only for the last.
        fixed = [Term(s, len(w), f"{s}_to_{name}", w) for s, w in linear.items() if w.any()]
        own = hoisted if name == "change" else []
        stages.append(Stage(name, width, bias, (*own, *fixed), activated))
        bias += width
    tables = (stepper.transition, stepper.forcing, stepper.start_coefficients, stepper.start_memory)
    constant_row = np.zeros((1, stepper.degrees.shape[1]), np.int64)
    degrees = np.concatenate([constant_row, stepper.degrees[1 : max(1, *map(len, tables))]])
    return Plan(degrees, tuple(sums), tuple(stages), size)


def _flatten(stepper: Stepper) -> list[tuple[str, Linear, bool]]:
    """Return each stage's name, its argument, and whether the activation follows."""
    n, e = stepper.state_size, stepper.drive_size
    identity = np.eye(n + e + stepper.degrees.shape[1])
    x: Linear = {
        "bias": np.vstack([np.zeros(len(identity)), identity[n + e :]]),
        "drive": identity[n : n + e],
        "state": identity[:n],
    }
    layers: list[tuple[str, Linear, bool]] = []

    def add_stage(linear: Linear, activated: bool) -> Linear:
        name, width = f"layer{len(layers) + 1}", next(iter(linear.values())).shape[1]
        bias = np.zeros((len(x["bias"]), width))
        layers.append((name, {"bias": bias, **linear}, activated))
        return {"bias": bias, name: np.eye(width)}

    for block in stepper.blocks:
        # Multiplied out, each block reads the last layer of all the blocks before it. Once that is
        # dearer than their sum, the sum becomes a stage.
        earlier = {source: w for source, w in x.items() if source not in _GIVEN}
        if len(block) > 1 and sum(map(len, earlier.values())) > 2 * max(x["bias"].shape[1], 8):
            x = add_stage(earlier, False) | {source: x[source] for source in _GIVEN}
        hidden = x
        for layer in block[:-1]:
            hidden = add_stage(_through(hidden, layer), True)
        update = _through(hidden, block[-1])
        x = _leading(x, len(block[-1].bias))
        x = x | {source: x.get(source, 0) + w for source, w in update.items()}
    change = _leading(x, n)
    change["state"] = change["state"] - np.eye(n)
    return [*layers, ("change", change, False)]


def _leading(linear: Linear, width: int) -> Linear:
    return {source: matrix[:, :width] for source, matrix in linear.items()}


def _through(linear: Linear, layer: Layer) -> Linear:
    result: Linear = {}
    for source, matrix in linear.items():
        # Not `@`: the last bits of BLAS depend on the processor, and would show in the output.
        result[source] = np.zeros((len(matrix), len(layer.bias)))
        for column, row in zip(matrix.T, layer.weight, strict=True):
            result[source] += np.outer(column, row)
    result["bias"][0] += layer.bias
    return result
