"""The closing summary of a build or a validation, as plain text."""

import math
from collections.abc import Sequence
from itertools import takewhile
from textwrap import fill

from podstep_builder.report.figures import Figures
from podstep_builder.report.wording import columns, counted, physical, printable, scientific

WIDTH = 100
MOST_NOTES = 20


def summary(figures: Figures) -> str:
    """Return the verdict, the error of each field and output, and what else a user must know."""
    verdict, notes = figures["verdict"], figures["notes"]
    more = len(notes) - MOST_NOTES
    opening = [verdict["headline"], verdict["explanation"], *verdict["warnings"]]
    closing = [
        *_facts(figures),
        *(f"Note: {note}" for note in notes[:MOST_NOTES]),
        f"{counted(more, 'more note')} in the report and the JSON." if more > 0 else "",
        *(f"Next: {step}" for step in verdict["next_steps"]),
    ]
    return printable("\n\n".join([_wrapped(opening), _table(figures), _wrapped(closing)]))


def _table(figures: Figures) -> str:
    rows = [["", "", "mean error", "worst run", "floor", "RMS error", "largest", "95% band"]]
    for kind in ("field", "output"):
        for row in figures[f"{kind}s"]:
            relative = [scientific(row["mean"]), scientific(row["max"])]
            floor = scientific(row["floor"]) if "floor" in row else ""
            absolute = [physical(row[key], row["unit"]) for key in ("rms", "peak")]
            band = "" if row.get("band") is None else physical(row["band"], row["unit"])
            rows.append([kind, row["name"], *relative, floor, *absolute, band])
    return columns(rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows])


def _facts(figures: Figures) -> list[str]:
    model, fitted, long = figures["model"], figures["fitted"], figures["long_rollout"]
    step = f"steps of {model['dt']:.6g} {model['time_unit']}".strip()
    origin = f", fitted to {counted(fitted['runs'], 'run')}" if fitted else ""
    size = counted(model["entries"], "value")
    if not figures["fields"]:
        size = f"{counted(len(figures['outputs']), 'output')} and no field"
    facts = [
        f"Model: {counted(model['rank'], 'mode')} for {size}, "
        f"{model['precision']}, {step if model['horizon'] else 'steady'}{origin}.",
        f"Found: {model['description']}." if model["description"] else "",
        _trade_off(figures),
        f"Inner product: {figures['inner_product']}.",
    ]
    if held := [row["within_band"] for row in figures["outputs"] if row["within_band"] is not None]:
        facts.append(f"Bands: they held {sum(held) / len(held):.0%} of the outputs' errors.")
    if long and long["bounded"]:
        facts.append(f"Long rollouts: bounded over {long['horizons'][-1]:.0f} times the horizon.")
    return facts


def _trade_off(figures: Figures) -> str:
    """Name the cheaper steppers, where the tolerance was out of reach and so did not choose."""
    points = figures["trade_off"]
    cheaper = list(takewhile(lambda point: not point["chosen"], points))
    if figures["verdict"]["met"] or not cheaper:
        return ""
    shown = [*cheaper[:: -math.ceil(len(cheaper) / 3)][::-1], points[len(cheaper)]]
    listed = [f"{x['multiply_adds']:,} for {scientific(x['error'])}" for x in shown]
    return (
        f"Models tried, as multiply-adds a step for their error: {', '.join(listed)} (this one). "
        "For a cheaper one, give a --tolerance of 1.5 times its error."
    )


def _wrapped(paragraphs: Sequence[str]) -> str:
    return "\n".join(
        fill(text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
        for text in paragraphs
        if text
    )
