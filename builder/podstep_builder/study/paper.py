"""The `[paper]` table of a study: the recipe that `--paper` follows."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from podstep_builder.study.tables import Section


class PaperSettings(Section):
    """The recipe that `--paper` follows. The defaults are those of the paper's advection
    problems."""

    time_tolerance: float = Field(default=1e-4, ge=0, lt=1)
    """The share of a run's energy that its own modes may leave out."""
    parameter_tolerance: float = Field(default=1e-4, ge=0, lt=1)
    """The share of the energy of all those modes that the basis may leave out."""

    blocks: PositiveInt = 2
    """How many residual blocks the network has."""
    hidden_layers: PositiveInt = 2
    """How many layers each block has."""
    widths: tuple[PositiveInt, ...] | None = None
    """One for each block, or one for all. By default the width of what enters it, and at least
    8."""
    activation: Literal["elu", "tanh"] = "elu"
    """`"elu"` or `"tanh"`."""
    contraction: Literal["first", "last"] = "first"
    """`"first"` or `"last"`: the block that hands on the coefficients alone."""
    output_layer: bool = True
    """Whether a linear layer follows the last block."""
    scaling: Literal["none", "uniform", "whiten"] = "uniform"
    """How the network sees the coefficients. The loss and the model's state stay unscaled.
    `"uniform"` centres them and divides all by one size, so that units do not matter. `"none"`
    suits coefficients of order one. `"whiten"` helps where faint coefficients decide what happens
    next, but magnifies their errors in long runs."""

    loss_steps: PositiveInt = 2
    """How many steps the loss looks ahead: the paper's m."""
    optimizer: Literal["lbfgs", "adam"] = "lbfgs"
    """`"lbfgs"` or `"adam"`."""
    learning_rate: PositiveFloat | None = None
    """By default 1 for L-BFGS, and 0.003 for Adam."""
    epochs: PositiveInt = 1250
    """The most epochs. One is 20 iterations of L-BFGS, or one pass of Adam over the samples."""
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
