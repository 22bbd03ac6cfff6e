"""The `[fit]` table of a study: what the default stepper aims for."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from podstep_builder.study.tables import Section

Effort = Literal["quick", "normal", "thorough"]


class FitSettings(Section):
    """A setting left at None is chosen by rollouts of held-out runs."""

    tolerance: float = Field(default=1e-4, gt=0, lt=1)
    """The mean relative error to aim for on unseen runs."""
    rank: PositiveInt | None = None
    effort: Effort = "normal"
    seed: NonNegativeInt = 0
    outputs_only: bool = False
    """Whether to ship no field, and to judge the tolerance on the outputs."""
    precision: Literal["float32", "float64"] | None = None
    """None is float32, unless rounding to it spoils the accuracy."""
    periods: tuple[PositiveFloat, ...] | None = None
    """Of forcing that is not an input, in the unit of time."""
    memory: int | None = Field(default=None, ge=0, le=4)
    """How many earlier snapshots the state remembers."""
    width: NonNegativeInt | None = None
    """Of the network's hidden layer. Zero gives a stepper that is linear in the state."""
    hidden_states: int | None = Field(default=None, ge=0, le=160)
    """The order of a model whose snapshots are only its outputs. Zero rules that kind out."""
    dead_times: dict[str, Annotated[float, Field(gt=0, allow_inf_nan=False)]] | None = None
    """By the input's name, in the unit of time. Inputs that are not named have none."""
    feedthrough: bool | None = None
    """Whether the held inputs act on the snapshot of their own time."""
    products: bool | None = None
    """Whether the step has products of the inputs and the coefficients."""
    continuous: bool | None = None
    """Whether the model is of dx/dt, and so can take any time step."""
