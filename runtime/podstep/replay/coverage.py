"""Replay the trust program: the gaps inside the trained ranges, and the bands on the outputs.

| Result | From the ports | Meaning |
|---|---|---|
| `parameter_gaps` | parameters | Above 0 where a run is in that gap of the description |
| `instability` | parameters | Above 0 where the step grows, as it did for no fitted run |
| `input_gaps` | state, inputs, parameters, watch | Likewise for the step from this state |
| `next_watch` | state, inputs, parameters, watch | The watch after that step |
| `quiet_watch` | inputs, watch | A quicker way to the same, while the depth stays 0 |
| `bands` | state, parameters, watch, elapsed | The half-width of each output's 95% interval |

Any may be absent, but those of a step come together. Parameters and inputs are scaled as for
the stepper, and `elapsed` counts steps as a real number. The watch starts as zeros. Its first entry
is the depth of the gaps entered lately, and is all that the bands read of it. The rest remembers
the inputs of the last `REMEMBERED_STEPS` steps, and zeros there mean that none are known.
"""

from functools import cached_property

import numpy as np

from podstep.arrays import Array, Mask
from podstep.errors import PodstepError
from podstep.program import Program
from podstep.program.program import Known
from podstep.replay.arguments import numbers
from podstep.replay.trust import Doubt, Status
from podstep.surrogate import Surrogate

REMEMBERED_STEPS = 3
_RUNS, _ROWS = 64, 2**16
"""The runs, and the steps of all runs, that are evaluated at once."""


def watch_size(surrogate: Surrogate) -> int:
    """Return how many numbers the watch has: none unless the inputs have a gap."""
    result = surrogate.trust.results.get("next_watch") if surrogate.trust else None
    return result.width if result else 0


class Coverage:
    """Evaluates one model's trust program in numpy, from physical values."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._description, self._stepper = surrogate.description, surrogate.stepper
        self._program = surrogate.trust or Program.of({})
        self._at_the_start = sorted(
            {"parameter_gaps", "instability"} & self._program.results.keys()
        )
        self.checks_parameters = bool(self._at_the_start)
        self.watch_size = watch_size(surrogate)

    def parameter_doubts(self, parameters: Array) -> list[Doubt]:
        """Check parameters (..., P)."""
        scaled, program = self._stepper.parameter_scaling(parameters), self._of_parameters
        with np.errstate(all="ignore"):
            if scaled.ndim == 1:
                found = program(parameters=scaled)
            else:
                parts = np.array_split(scaled, 1 + len(scaled) // _RUNS)
                each = [program(parameters=part) for part in parts]
                found = {name: np.vstack([x[name] for x in each]) for name in program.results}
        doubts = []
        if "parameter_gaps" in found:
            doubts += self._doubts(Status.PARAMETER, found["parameter_gaps"] > 0)
        if "instability" in found and (grows := found["instability"][..., 0] > 0).any():
            message = "The model is unstable at these parameters, unlike at those of training."
            doubts.append(Doubt(Status.PARAMETER, "instability", message, grows))
        return doubts

    def first_watch(self, saved: object) -> Array:
        """Return the watch of a saved state, or zeros if it has none."""
        if saved is None:
            return np.zeros(self.watch_size)
        watch = numbers(saved, "The watch").copy()
        if watch.shape != (self.watch_size,) or not np.isfinite(watch).all():
            raise PodstepError("The watch is not this model's. Give what get_state returned.")
        return watch

    def hoisted(self, parameters: Array) -> Known:
        """Return what `step` needs of the parameters, and then works in."""
        return self._of_step.evaluate({"parameters": self._stepper.parameter_scaling(parameters)})

    def step(
        self, hoisted: Known, state: Array, inputs: Array, watch: Array
    ) -> tuple[list[Doubt], Array]:
        """Return the doubts on one step, and the next watch."""
        depths, after = self._advance(hoisted, state, inputs, watch)
        entered = depths > 0
        return self._doubts(Status.INPUT, entered) if entered.any() else [], after

    def input_doubts(
        self, states: Array, parameters: Array, inputs: Array, *, on_steps: bool = True
    ) -> list[Doubt]:
        """Check runs: states (batch, times, n), parameters (batch, P), inputs (batch, times, m).

        How the inputs move from step to step is judged only if the times are `on_steps`.
        """
        entered, together = [], max(1, _ROWS // states.shape[1])
        for runs in (slice(i, i + together) for i in range(0, len(states), together)):
            hoisted = self.hoisted(parameters[runs, None])
            watch = np.zeros((*states[runs, :-1].shape[:2], self.watch_size))
            # All steps at once: each sweep carries the inputs one step further into the watch.
            for _ in range(1 + REMEMBERED_STEPS * on_steps):
                depths, after = self._advance(hoisted, states[runs, :-1], inputs[runs, :-1], watch)
                watch[:, 1:] = after[:, :-1]
            entered.append((depths > 0).any(axis=1))
        return self._doubts(Status.INPUT, np.concatenate(entered))

    def watched(
        self,
        states: Array,
        parameters: Array,
        inputs: Array,
        *,
        on_steps: bool = True,
        first: Array | float = 0.0,
    ) -> Array:
        """Return the watch (batch, times, size) of such runs, from the `first` on."""
        watch, hoisted = np.zeros((*states.shape[:2], self.watch_size)), self.hoisted(parameters)
        watch[:, 0], kept = first, slice(None if on_steps else 1)
        for k in range(states.shape[1] - 1):
            after = self._advance(hoisted, states[:, k], inputs[:, k], watch[:, k])[1]
            watch[:, k + 1, kept] = after[:, kept]
        return watch

    def bands(self, states: Array, parameters: Array, watch: Array, elapsed: Array) -> Array:
        """Return the bands (..., outputs) of states (..., n). The other arguments broadcast."""
        shape = (*states.shape[:-1], len(self._description.outputs))
        if "bands" not in self._program.results:
            if not shape[-1]:
                return np.zeros(shape)
            raise PodstepError(
                f"The model {self._description.name!r} has no bands: too few runs were held out "
                "to calibrate them, or its bundle has format 1. Build it again, with more runs "
                "if the summary asks for them."
            )
        scaled = self._stepper.parameter_scaling(parameters)
        with np.errstate(all="ignore"):
            ports = {"state": states.astype(np.float64), "watch": watch, "elapsed": elapsed}
            return np.broadcast_to(
                self._of_bands(parameters=scaled, **ports)["bands"], shape
            ).copy()

    def _advance(
        self, values: Known, state: Array, inputs: Array, watch: Array
    ) -> tuple[Array, Array]:
        rest = self._after_hoisting
        with np.errstate(all="ignore"):
            scaled = self._stepper.input_scaling(inputs)
            rest.update(values, {"state": state, "inputs": scaled, "watch": watch})
        return values[rest.results["input_gaps"]], values[rest.results["next_watch"]]

    def _doubts(self, status: Status, entered: Mask) -> list[Doubt]:
        kind = "parameters" if status is Status.PARAMETER else "inputs"
        gaps = [gap for gap in self._description.gaps if gap.kind == kind]
        opening = f"The {kind} are unlike those of training, where"
        return [
            Doubt(status, gap.finding, f"{opening} {gap.finding}.", runs, gap.remedy)
            for gap, runs in zip(gaps, np.moveaxis(entered, -1, 0), strict=True)
            if runs.any()
        ]

    @cached_property
    def _of_parameters(self) -> Program:
        return self._program.only(*self._at_the_start)

    @cached_property
    def _of_step(self) -> Program:
        return self._program.only("input_gaps", "next_watch")

    @cached_property
    def _after_hoisting(self) -> Program:
        return self._of_step.after(x for x in self._of_step.operations if x.hoisted)

    @cached_property
    def _of_bands(self) -> Program:
        return self._program.only("bands")
