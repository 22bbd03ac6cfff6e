"""Which of the arrays in a file become the fields of the model."""

from collections.abc import Iterable, Mapping, Sequence

from podstep.errors import PodstepError
from podstep.space.mesh import POSITION
from podstep.variables import Field
from podstep_builder.runs.readers.archive import Quantity, SavedRun
from podstep_builder.text import match_name, suggestion


def named_quantities(
    place: str, quantities: Sequence[Quantity], names: Sequence[str]
) -> list[Quantity]:
    by_name = {quantity.name: quantity for quantity in quantities}
    chosen = {}
    for name in names:
        if (found := match_name(name, by_name)) is None:
            raise PodstepError(f"{place} has no field `{name}`. {suggestion(name, by_name)}")
        chosen[found] = by_name[found]
    return list(chosen.values())


def changing_quantities(
    place: str, quantities: Sequence[Quantity], saved_runs: Iterable[SavedRun]
) -> tuple[list[Quantity], tuple[str, ...]]:
    """Return those that are there at every time and change in one of some runs, and notes."""
    if not _but_position(quantities):
        raise PodstepError(f"{place} has no values on its points or cells. Save the fields too.")
    candidates = [q for q in quantities if not q.on_request] or _but_position(quantities)
    static = [quantity.name for quantity in candidates]
    incomplete: set[str] = set()
    for saved in saved_runs:
        if saved.survey is None:
            return candidates, ()
        survey = saved.survey(static)
        incomplete |= survey.incomplete
        static = [name for name in static if name not in survey.changing]
        if not static:
            break
    changing = [quantity for quantity in candidates if quantity.name not in static]
    chosen = [q for q in changing if q.name not in incomplete] or changing or candidates
    left_out = [quantity.name for quantity in candidates if quantity not in chosen]
    reasons = {
        "they do not change in time": [name for name in left_out if name not in incomplete],
        "they are missing at some times": [name for name in left_out if name in incomplete],
    }
    return chosen, tuple(
        f"Left out, as {reason}: {', '.join(names)}. Name one with --field to include it."
        for reason, names in reasons.items()
        if names
    )


def _but_position(quantities: Sequence[Quantity]) -> list[Quantity]:
    return [q for q in quantities if not (q.name == POSITION and q.on_request)]


def stacked(quantities: Sequence[Quantity], units: Mapping[str, str]) -> tuple[Field, ...]:
    """Return the fields of a snapshot that holds these quantities end to end."""
    fields, start = [], 0
    for quantity in quantities:
        stop = start + quantity.nodes * quantity.components
        unit = units.get(quantity.name, quantity.unit)
        fields.append(
            Field(quantity.name, unit, start, stop, quantity.components, quantity.location)
        )
        start = stop
    return tuple(fields)
