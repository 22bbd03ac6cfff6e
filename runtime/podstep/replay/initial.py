"""A start that the user gives, and the reasons to doubt it."""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array
from podstep.bundle import Bundle
from podstep.errors import PodstepError
from podstep.replay.arguments import Values, numbers
from podstep.replay.trust import Doubt, Status
from podstep.space.fields import project, reconstruct, snapshots_of, space_of
from podstep.surrogate import Surrogate

_MISSED = 0.05
"""The share of an initial snapshot's deviation that the basis may miss without a warning.

It and the next hold for a bundle that states no slack of its own.
"""
_NEGLIGIBLE = 0.01
"""The share of the largest trained state below which a difference is of no account."""


@dataclass(frozen=True, eq=False)
class WholeState:
    """In the place of the coefficients: a start (..., n) with its hidden part."""

    state: Array
    doubts: tuple[Doubt, ...] = ()
    depth: Array | None = None
    """(..., 1): that of the gaps which led to it. Their error goes on, and so must the bands."""


def given_start(
    bundle: Bundle, initial: Values, coefficients: object
) -> tuple[Array | None, list[Doubt]]:
    """Return the initial coefficients or whole states, for one run or a batch, or else None."""
    if isinstance(coefficients, WholeState):
        return coefficients.state, list(coefficients.doubts)
    surrogate, doubts = bundle.compact, []
    if initial is None and coefficients is None:
        if surrogate.description.needs_initial:
            message = (
                "The training runs began in different states, which the parameters do not decide. "
                "Without initial=, the run begins in their average."
            )
            remedy = "give the initial snapshot"
            doubts.append(Doubt(Status.STATE, "initial", message, remedy=remedy))
        return None, doubts
    if initial is None:
        start = coefficients_of(coefficients, surrogate.stepper.rank)
    elif coefficients is None:
        space = space_of(bundle)
        snapshots = snapshots_of(initial, surrogate.description.fields, space)
        start, norms = project(space, snapshots)
        # Not by Pythagoras, which with a basis in float32 would leave only three digits.
        rest = snapshots - reconstruct(bundle, start, None, None) + space.reference
        missed, slack = project(space, rest)[1], surrogate.description.basis_slack
        if slack is None:
            far = (missed > _MISSED * norms) & (missed > _negligible(surrogate))
        else:
            far = missed > slack
        if far.any():
            share = float(f"{100 * (missed[far] / norms[far]).max():.2g}")
            message = (
                f"The initial snapshot lies outside the basis, which misses {share:g}% of its "
                "deviation from the reference."
            )
            doubts.append(Doubt(Status.STATE, "initial", message, far))
    else:
        raise PodstepError("Give either initial= or coefficients=, not both.")
    if start.ndim > 2:
        raise PodstepError(
            f"The initial states have the leading axes {start.shape[:-1]}. "
            "Give one state, or one for each run of a batch."
        )
    return start, doubts


def carried_watch(coefficients: object, size: int) -> Array | None:
    """Return the first watch (..., size) of a start that comes out of a gap in the inputs."""
    depth = coefficients.depth if isinstance(coefficients, WholeState) else None
    return depth * np.eye(size)[0] if size and depth is not None and depth.any() else None


def one_start(
    bundle: Bundle, initial: Values, coefficients: object
) -> tuple[Array | None, list[Doubt]]:
    """Return the same for one run."""
    start, doubts = given_start(bundle, initial, coefficients)
    if start is not None and start.size != start.shape[-1]:
        raise PodstepError(
            f"A simulation has one initial state, not {len(start)}. For a batch, use model.rollout."
        )
    return None if start is None else start.ravel(), doubts


def coefficients_of(values: object, rank: int) -> Array:
    """Return finite coefficients (..., rank)."""
    coefficients = numbers(values, "The coefficients")
    if coefficients.shape[-1:] != (rank,):
        raise PodstepError(
            f"The coefficients have the shape {coefficients.shape}, but the model's rank is "
            f"{rank}. Put them on the last axis."
        )
    if not np.isfinite(coefficients).all():
        raise PodstepError("Some coefficients are not finite. Give finite numbers.")
    return coefficients


def unfollowed(surrogate: Surrogate, parameters: Array, coefficients: Array | None) -> list[Doubt]:
    """Doubt a start other than the trained one, if the model knows no other or would forget it."""
    follows, slack = surrogate.description.follows_initial, surrogate.description.start_slack
    if coefficients is None or (follows and slack is None):
        return []
    # A driven model has a slack only because a snapshot does not show its whole state.
    hidden = follows and surrogate.stepper.state_size > surrogate.stepper.rank
    hidden &= any(u.minimum < u.maximum for u in surrogate.description.inputs)
    if hidden and coefficients.shape[-1] > surrogate.stepper.rank:
        return []
    trained = surrogate.stepper.learned_start(parameters)
    distances = np.linalg.norm(coefficients[..., : trained.shape[-1]] - trained, axis=-1)
    far = distances > (_negligible(surrogate) if slack is None else slack)
    if not far.any():
        return []
    if hidden:
        message = "The start is unlike those of training, and its hidden states are only guessed."
        remedy = "give the recent past as history=, or an earlier run as initial="
        return [Doubt(Status.STATE, "initial", message, far, remedy)]
    if follows:
        message = (
            "The initial state is not the one that training runs with these parameters began in, "
            "and the model's accuracy holds only from there."
        )
        remedy = "train on several initial states, or carry a run on with get_state and set_state"
        return [Doubt(Status.STATE, "initial", message, far, remedy)]
    message = (
        "This model does not follow a new initial state: it replays its training runs by time, "
        "and soon drifts back to them."
    )
    return [Doubt(Status.STATE, "initial", message, far)]


def _negligible(surrogate: Surrogate) -> float:
    sizes = np.abs(surrogate.state_bounds[:, : surrogate.stepper.rank])
    return _NEGLIGIBLE * float(sizes[np.isfinite(sizes)].max(initial=0))
