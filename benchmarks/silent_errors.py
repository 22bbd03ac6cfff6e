"""Hunt for silent errors: build small systems from careless designs, and replay fresh runs.

    python benchmarks/silent_errors.py [--first SEED] [--count N] [--effort E] [--tolerance T]

A run is silently wrong if its status is 0 and its error is over ten times the stated worst.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from unittest.mock import patch

import careless
import numpy as np

import podstep
import podstep_builder
from podstep_builder.report.findings import Evidence

PROBES = {"first": 0, "fourth": 3}
GAPS = podstep.Status.PARAMETER | podstep.Status.INPUT


def built(runs, **options):
    """Return the model and its figures. The page, which takes longer than the fit, is left out."""
    outputs = {name: {"node": node} for name, node in PROBES.items()}
    arrays = {key: value for key, value in runs.items() if key != "snapshots"}
    no_page = patch("podstep_builder.report.page.render_page", return_value="")
    with tempfile.TemporaryDirectory() as folder, no_page:
        result = podstep_builder.build(
            runs["snapshots"], folder, outputs=outputs, jobs=1, **arrays, **options
        )
        return podstep.load(result.bundle), result.figures


def sizes_of(runs):
    return np.linalg.norm(runs["snapshots"] - runs["snapshots"][:, :1], axis=(1, 2))


def replayed(model, runs):
    """Return the run, and each one's relative error."""
    true = runs["snapshots"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
        run = model.rollout(runs.get("parameters"), runs.get("inputs"), steps=true.shape[1] - 1)
    sizes = sizes_of(runs)
    # A run in which nothing moves is measured against the others, as a build measures it.
    sizes = np.where(sizes > 0, sizes, sizes.mean())
    return run, np.linalg.norm(run.field() - true, axis=(1, 2)) / sizes


def in_range(model, runs):
    """Tell which runs have every parameter and input within its own range."""
    inside = np.ones(len(runs["snapshots"]), bool)
    for kind in ("parameters", "inputs"):
        for i, v in enumerate(getattr(model, kind)):
            values = runs[kind][..., i].reshape(len(inside), -1)
            inside &= ((v.minimum <= values) & (values <= v.maximum)).all(axis=1)
    return inside


def judged(case, model):
    """Return one design's counts, its worst unflagged run, and its bands' coverage and width."""
    counts, worst, bands = Counter(), 0.0, None
    usual = np.median(sizes_of(case.train))
    for runs in (case.alike, case.anywhere):
        run, errors = replayed(model, runs)
        inside, excess = in_range(model, runs), errors / model.accuracy.max
        counts.update(runs=len(errors), wrong=np.sum(inside & (excess > 10)))
        silent = (run.status == 0) & (excess > 10)
        counts.update(silent=silent.sum(), faint=np.sum(silent & (sizes_of(runs) < usual / 3)))
        worst = max(worst, excess[run.status == 0].max(initial=0))
        if runs is case.alike and inside.any():
            counts.update(alike=inside.sum(), alarms=np.sum(inside & (run.status != 0)))
            counts.update(gap_alarms=np.sum(inside & (run.status & GAPS != 0)))
            misses = np.abs(np.asarray(run.outputs) - runs["snapshots"][..., [*PROBES.values()]])
            try:
                widths, misses = np.asarray(run.bands)[inside], misses[inside]
            except podstep.PodstepError:
                continue
            ratio = widths.mean(axis=(0, 1)) / np.quantile(misses, 0.95, axis=(0, 1))
            bands = np.mean(misses <= widths), ratio.max()
    return counts, worst, bands


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--effort", default="quick")
    parser.add_argument("--tolerance", type=float, default=1e-3)
    options, total, all_bands = parser.parse_args(), Counter(), []
    for seed in range(options.first, options.first + options.count):
        case = careless.draw(seed)
        # The trial fits behind the advice change nothing in the model.
        with patch("podstep_builder.pipeline.assess.gather_evidence", return_value=Evidence()):
            model, figures = built(case.train, effort=options.effort, tolerance=options.tolerance)
        counts, worst, bands = judged(case, model)
        total += counts + Counter(designs=bool(counts["silent"]), bad=bool(counts["wrong"]))
        assumed = any("The model assumes" in text for text in figures["verdict"]["warnings"])
        total.update(assumed=assumed and bool(counts["silent"]))
        all_bands += [bands] if bands else []
        print(
            f"{seed} {case.system}, {case.parameter_design}, {case.input_design}: stated "
            f"{model.accuracy.max:.0e}, unflagged up to {worst:.1f} times that, {counts['silent']} "
            f"silent of {counts['wrong']} wrong, {counts['alarms']} alarms in {counts['alike']}, "
            f"bands {np.round(bands or [], 2)}",
            *(gap["finding"] for gap in figures["gaps"]),
            *["sources assumed to add up"] * assumed,
            sep="; ",
            flush=True,
        )
    coverage, width = np.transpose(all_bands)
    print(
        f"\nOver ten times the stated worst, in range: {total['wrong']} of {total['runs']} runs, "
        f"in {total['bad']} of {options.count} designs."
        f"\nUnflagged: {total['silent']} runs, in {total['designs']} designs, of which "
        f"{total['assumed']} warned that sources are assumed to act in proportion. "
        f"{total['faint']} of those runs moved less than a third as far as the median one."
        f"\nFlagged of {total['alike']} runs in range drawn like the training runs: "
        f"{total['alarms']}, of which {total['gap_alarms']} for a gap."
        f"\nBands of {len(coverage)} models hold {coverage.mean():.1%} of those runs' outputs: "
        f"under 90% in {np.sum(coverage < 0.9)}, and over 99% in {np.sum(coverage > 0.99)}. "
        f"Their mean over the 95th percentile of the error is typically {np.median(width):.1f}, "
        f"and over 3 in {np.sum(width > 3)}."
    )


if __name__ == "__main__":
    main()
