"""How much work a fit may do. Work is counted and not timed, so that a build repeats exactly."""

from dataclasses import dataclass

from podstep_builder.study.settings import Effort


@dataclass(frozen=True)
class Limits:
    work: float
    """Estimated floating-point operations. A core does about 3e10 in a second."""
    rank: int
    rows: int
    """Of the linear weights: the order of the normal equations."""
    widths: tuple[int, ...]
    samples: int
    """How many steps a network is trained on."""
    iterations: int
    """Of Levenberg-Marquardt, for each change of the settings."""
    polish: int
    """Gradients of the rollout loss."""


LIMITS: dict[Effort, Limits] = {
    "quick": Limits(1.2e11, 64, 700, (16,), 2000, 6, 40),
    "normal": Limits(1.2e12, 128, 1600, (16, 24, 32, 48, 64), 5000, 10, 150),
    "thorough": Limits(1.2e13, 256, 3200, (16, 24, 32, 48, 64, 96), 12000, 20, 600),
}
