"""Runs placed by the estimated error, against Latin hypercubes of the same size.

    python benchmarks/adaptive.py [--seeds 4] [PROBLEM ...]

Counts include the validation runs, which the two designs share. Errors are means over 50 fresh
runs, and geometric means over the seeds, with their range. The runs that a Latin hypercube needs
for the same error are read off a power law through its errors. A seed takes about 100 seconds.
"""

import argparse
import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from problems import fresh_cases

from podstep_builder.adaptive import next_runs
from podstep_builder.adaptive.budget import FEWEST_ADDED, GROWTH, unseen_error
from podstep_builder.ensemble.gather import Gatherer, gather
from podstep_builder.fit.default import fit_default
from podstep_builder.problems import example_study
from podstep_builder.progress import silent
from podstep_builder.runs.source import solver_cases, study_source
from podstep_builder.study.settings import FitSettings
from podstep_builder.study.tables import SamplingTable

COUNTS = (24, 34, 49, 70)
VALIDATION = 4
START = 8
SETTINGS = FitSettings(effort="quick")
CACHE = Path(__file__).parents[1] / "artifacts" / "benchmarks" / "cache"


def sampled(name, seed, **sampling):
    table = SamplingTable(seed=seed, validation=VALIDATION, test=0, **sampling)
    return example_study(name).model_copy(update={"sampling": table})


def latin_cases(name, seed, count):
    return study_source(sampled(name, seed, method="latin", runs=count - VALIDATION)).cases


def adaptive_cases(name, seed, count):
    """Return the cases of a build with a budget, in order, without its checks of when to stop."""
    study = sampled(name, seed, runs=START)
    source = study_source(study)
    cases = list(source.cases)
    with closing(Gatherer(source, CACHE, 1, None, silent)) as gatherer:
        gatherer.add(cases)
        while len(cases) < count:
            more = max(FEWEST_ADDED, math.ceil(GROWTH * (len(cases) - VALIDATION)))
            points = next_runs(gatherer.ensemble(SETTINGS.tolerance), more, seed=seed)
            added = solver_cases(study, points[: count - len(cases)], "train")
            gatherer.add(added)
            cases += added
    return cases


def error(name, cases):
    source = replace(study_source(example_study(name)), cases=[*cases, *fresh_cases(name)])
    ensemble = gather(source, tolerance=SETTINGS.tolerance, cache=CACHE, jobs=1)
    return unseen_error(ensemble, fit_default(ensemble, SETTINGS, silent))


def compare(name, seeds):
    """Print a row for each count, with the Latin hypercube's runs for the same error."""
    chains = [adaptive_cases(name, seed, COUNTS[-2]) for seed in seeds]
    latin = [[error(name, latin_cases(name, seed, count)) for seed in seeds] for count in COUNTS]
    slope, offset = np.polyfit(np.log(COUNTS), np.log(latin).mean(axis=1), 1)
    for count, others in zip(COUNTS[:-1], latin, strict=False):
        adaptive = [error(name, cases[:count]) for cases in chains]
        needed = np.exp((np.log(adaptive).mean() - offset) / slope)
        cells = [summary(adaptive), summary(others), f"{needed:.0f}", f"{1 - count / needed:.0%}"]
        print(f"| `{name}` | {count} | {' | '.join(cells)} |", flush=True)
    print(f"| `{name}` | {COUNTS[-1]} | | {summary(latin[-1])} | | |", flush=True)


def summary(errors):
    return f"{np.exp(np.log(errors).mean()):.1e} ({min(errors):.1e} to {max(errors):.1e})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=["nonaffine", "burgers"])
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    print("| Problem | Runs | Adaptive | Latin hypercube | Its runs for that error | Saved |")
    print("|---|---|---|---|---|---|")
    for problem in arguments.problems:
        compare(problem, range(arguments.seeds))
