"""The `[paper]` table of a study: the recipe that `--paper` follows."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from podstep_builder.study.tables import Section


class PaperSettings(Section):
    """The defaults are the paper's for its advection problems, with widths that follow the rank."""

    time_tolerance: float = Field(default=1e-4, ge=0, lt=1)
    """The share of a run's energy that its own modes may leave out."""
    parameter_tolerance: float = Field(default=1e-4, ge=0, lt=1)
    """The share of the energy of all those modes that the basis may leave out."""

    blocks: PositiveInt = 2
    hidden_layers: PositiveInt = 2
    """In each block."""
    widths: tuple[PositiveInt, ...] | None = None
    """One for each block, or one for all. None is the width of what enters it, and at least 8."""
    activation: Literal["elu", "tanh"] = "elu"
    contraction: Literal["first", "last"] = "first"
    """The block that drops the inputs and parameters, and hands on the coefficients alone."""
    output_layer: bool = True
    """Whether a linear layer follows the last block."""
    scaling: Literal["none", "uniform", "whiten"] = "uniform"
    """How the network sees the coefficients. The loss is that of the unscaled ones."""

    loss_steps: PositiveInt = 2
    """The paper's m. One gives the single-step loss."""
    optimizer: Literal["lbfgs", "adam"] = "lbfgs"
    learning_rate: PositiveFloat | None = None
    """None is 1 for L-BFGS, and 0.003 for Adam."""
    epochs: PositiveInt = 1250
    """At most. An epoch is 20 iterations of L-BFGS, or one pass of Adam over the samples."""
    history: PositiveInt = Field(default=500, le=2000)
    """How many of its steps L-BFGS remembers."""
    batch_size: PositiveInt = 256
    """For Adam. L-BFGS takes all the samples at once."""
    restarts: PositiveInt = 1
    """How many networks are trained, each from its own random weights."""

    @model_validator(mode="after")
    def _check_widths(self) -> Self:
        if self.widths is not None and len(self.widths) not in (1, self.blocks):
            raise ValueError(
                f"`widths` has {len(self.widths)} entries, but `blocks` is {self.blocks}. "
                "Give one width for each block, or one for all."
            )
        return self
