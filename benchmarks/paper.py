"""The paper's comparison on its three problems: its stepper, Galerkin POD and the direct map.

    python benchmarks/paper.py [--problems NAME ...] [--set epochs=100 ...] [--seed N] [--again]

Training takes minutes, so each result is kept in artifacts/benchmarks/paper, beside the plots, and
is reused until a setting changes or `--again` is given.
"""

import argparse
import hashlib
import io
import sys
import tempfile
import time
import tomllib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from paper_baselines import direct_map, galerkin_pod
from paper_plots import draw
from solved import FOLDER, Runs, solved

import podstep
from podstep.surrogate import Space
from podstep_builder.atomic import write_bytes
from podstep_builder.basis.lift import lift
from podstep_builder.bundle import write_bundle
from podstep_builder.calibration.assemble import assemble
from podstep_builder.calibration.bounds import covered_states
from podstep_builder.calibration.outputs import reduced_outputs
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.gather import gather
from podstep_builder.fit.paper import fit_paper
from podstep_builder.fit.paper.basis import two_stage_pod
from podstep_builder.fit.scaling import parameter_scaling
from podstep_builder.problems import example_study
from podstep_builder.runs.run import Variable
from podstep_builder.runs.source import study_source
from podstep_builder.study import Study
from podstep_builder.study.paper import PaperSettings
from podstep_builder.study.settings import FitSettings

RESULTS = FOLDER / "paper"
PROBLEMS = ["advection1d", "advection2d", "nonaffine"]
SIDE_EPOCHS = 1250
"""For the two variants of `nonaffine`, which are no part of the paper's table."""


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    ensemble: Ensemble
    seed: int
    space: Space
    training: np.ndarray
    """The coefficients of the training runs."""
    fresh: Runs

    def project(self, snapshots):
        return (snapshots - self.space.reference) @ (self.fresh.mass @ self.space.basis)

    def field(self, coefficients):
        return self.space.reference + coefficients @ self.space.basis.T


def prepare(name, paper_changes, seed):
    study = example_study(name)
    paper = PaperSettings(**{**study.paper.model_dump(), **paper_changes})
    ensemble = gather(study_source(study), cache=FOLDER / "cache", jobs=1)
    runs = [run for run in ensemble.runs if run.role == "train"]
    basis = two_stage_pod(ensemble, runs, paper)
    training = np.array([basis.project(run) for run in runs])
    study = study.model_copy(update={"paper": paper})
    return Problem(study, ensemble, seed, lift(ensemble, basis), training, solved(name, "fresh"))


def stepper(problem, paper, forced=False):
    """Fit the recipe, and replay its float32 bundle. `forced` gives it sin(2 pi t) as an input."""
    ensemble, inputs = problem.ensemble, None
    if forced:
        signal = np.sin(2 * np.pi * problem.fresh.times)[:, None]
        runs = tuple(replace(run, inputs=signal) for run in ensemble.runs)
        ensemble = replace(
            ensemble, inputs=(Variable("forcing", interpolation="linear"),), runs=runs
        )
        inputs = np.tile(signal, (len(problem.fresh.parameters), 1, 1))
    started = time.process_time()
    fit = fit_paper(ensemble, paper, FitSettings(seed=problem.seed))
    seconds = (time.process_time() - started) / paper.restarts
    outputs = reduced_outputs(ensemble, {})
    surrogate = assemble(ensemble, fit, outputs, covered_states(ensemble, fit))
    surrogate = replace(surrogate, space=lift(ensemble, fit.basis))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        write_bundle(surrogate, path := Path(folder, "model.podstep"))
        model = podstep.load(path)
        try:
            field = model.rollout(problem.fresh.parameters, inputs=inputs).field()
        except podstep.PodstepError as error:
            print(f"{ensemble.name}: {error}", file=sys.stderr)
            field = np.full_like(problem.fresh.snapshots, np.nan)
    return field, max(fit.choices["epochs_run"]), seconds


def direct(problem, paper):
    scaled = parameter_scaling(problem.ensemble)
    parameters = np.array([run.parameters for run in problem.ensemble.runs if run.role == "train"])
    started = time.process_time()
    predict, epochs = direct_map(paper, problem.training, scaled(parameters), problem.seed)
    seconds = time.process_time() - started
    return problem.field(predict(scaled(problem.fresh.parameters))), epochs, seconds


def galerkin(problem):
    rows = problem.fresh.parameters
    return problem.field(np.array([galerkin_pod(problem.study, problem.space, p) for p in rows]))


def scored(problem, field, epochs=0, seconds=0.0):
    """Return all that the table and the plots need of a prediction of the fresh runs."""
    true = problem.project(problem.fresh.snapshots)
    missed = problem.project(field) - true
    return {
        "errors": problem.fresh.errors_in_time(field),
        "final": np.linalg.norm(missed[:, -1], axis=1)
        / problem.fresh.norms(problem.field(true[:, -1])),
        "coefficients": np.abs(missed) / np.abs(true).max(axis=1, keepdims=True),
        "last": field[:, -1],
        "epochs": epochs,
        "seconds": seconds,
    }


def trained(problem, label, method, paper, again):
    """Return the scores of a method that trains, from the folder of results if they are there."""
    recipe = f"{label} {paper.model_dump_json()} {problem.seed}".encode()
    key = hashlib.sha256(recipe + problem.fresh.parameters.tobytes()).hexdigest()[:12]
    path = RESULTS / f"{problem.study.name}-{key}.npz"
    if again or not path.exists():
        buffer = io.BytesIO()
        np.savez(buffer, **scored(problem, *method(problem, paper)))
        write_bytes(path, buffer.getvalue())
    with np.load(path) as saved:
        return dict(saved)


def compare(problem, again, stepper_only):
    """Yield each method's name and scores."""
    paper = problem.study.paper
    methods = {"Paper's stepper": (stepper, paper)}
    if not stepper_only:
        if problem.study.name == "nonaffine":
            short = paper.model_copy(update={"epochs": min(paper.epochs, SIDE_EPOCHS)})
            unscaled = short.model_copy(update={"scaling": "none"})
            methods["With the forcing as an input"] = partial(stepper, forced=True), short
            methods["With unscaled coefficients"] = stepper, unscaled
        methods["Direct map"] = direct, paper
    for label, (method, settings) in methods.items():
        yield label, trained(problem, label, method, settings, again)
    yield "Galerkin POD", scored(problem, galerkin(problem))
    yield "Projection", scored(problem, problem.field(problem.project(problem.fresh.snapshots)))


def figures(scores):
    samples = scores["errors"].mean(axis=1)
    return samples.mean(), np.median(samples), samples.max(), scores["final"].mean()


def row(problem, label, scores):
    cells = [f"`{problem.study.name}`", str(problem.space.basis.shape[1]), label]
    cells += [f"{value:.1e}" if not value < 1e-12 else "0" for value in figures(scores)]
    trains = scores["epochs"] > 0
    cells += [str(scores["epochs"]), f"{scores['seconds']:.0f} s"] if trains else ["", ""]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--set", nargs="+", default=[], help="lines of the [paper] table")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stepper-only", action="store_true", help="train no other network")
    parser.add_argument("--again", action="store_true", help="train even if a result is kept")
    options = parser.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)

    print(
        "| Problem | Rank | Method | Mean | Median | Worst sample "
        "| Final time, against the projection | Epochs | CPU time of a restart |"
    )
    print("|---" * 9 + "|")
    for name in options.problems:
        problem = prepare(name, tomllib.loads("\n".join(options.set)), options.seed)
        results = {}
        for label, scores in compare(problem, options.again, options.stepper_only):
            results[label] = scores
            print(row(problem, label, scores), flush=True)
        draw(name, problem.fresh, problem.space.mesh.points, results, RESULTS)


if __name__ == "__main__":
    main()
