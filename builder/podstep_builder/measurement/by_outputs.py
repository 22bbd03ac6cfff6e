"""Measure a model that has no field. Its outputs take the place of the fields in each score."""

import math
from dataclasses import replace

import numpy as np

from podstep import Model, PodstepError
from podstep.arrays import Array
from podstep.replay.times import inputs_on_steps
from podstep.surrogate import Precision, Surrogate
from podstep_builder.basis.pod import Basis
from podstep_builder.calibration.provenance import recorded_outputs
from podstep_builder.ensemble.ensemble import ReducedRun
from podstep_builder.fit.result import Trial
from podstep_builder.measurement import scoring
from podstep_builder.measurement.comparing import Compared, replay_steps
from podstep_builder.measurement.measure import Gauge
from podstep_builder.measurement.replay import Replay, replay_all
from podstep_builder.report.findings import Comparison, RunScore
from podstep_builder.runs.run import FullRun
from podstep_builder.text import listed


class OutputGauge(Gauge):
    """Measures a fit by the error of its worst output."""

    def errors(self, trial: Trial, precision: Precision) -> list[Array]:
        replays = self.replays(trial, precision)
        return [self._errors(trial.basis, run, r.outputs) for run, r in replays]

    def fitted_floor(self) -> float:
        basis, runs = self.fit.basis, [self.ensemble.runs[i].saved for i in self.fit.fitted]
        readout = self.outputs.in_basis(basis)
        return scoring.mean_error([self._errors(basis, r, readout(basis.project(r))) for r in runs])

    @property
    def judged(self) -> list[str]:
        return [output.name for output in self.outputs.kept]

    def _errors(self, basis: Basis, run: ReducedRun, predicted: Array) -> Array:
        """Return the relative errors at the places that are kept, which is quick on any mesh."""
        true, rest = (self.outputs.as_kept(x) for x in (run.coordinates, basis.reference[None]))
        with np.errstate(all="ignore"):
            reach = self.reach(basis, run)
            return scoring.output_errors(predicted - rest, true - rest, reach).relative

    def _score(self, basis: Basis, run: ReducedRun, replay: Replay) -> RunScore:
        score, true = super()._score(basis, run, replay), self.outputs(run.coordinates)
        best = self.outputs.in_basis(basis)(basis.project(run))
        floors = self._errors(basis, run, best)
        # Of a run that was fitted up to a cut, the error after it counts if it is the larger.
        later = scoring.root_mean_square(score.output_misses) / score.outputs.rms
        errors = replace(score.outputs, relative=score.outputs.relative * np.fmax(later, 1))
        return replace(
            score,
            fields=errors,
            outputs=errors,
            floors=floors,
            history=scoring.history((replay.outputs - true) ** 2, errors.relative),
            floor_history=scoring.history((best - true) ** 2, floors),
            of_movement=float(errors.relative.max()),
        )


def compare_outputs(model: Model, surrogate: Surrogate, run: FullRun) -> Compared:
    """Score a run whose variables are in the model's order. It may be on another mesh."""
    defined = recorded_outputs(surrogate, run.layout)
    if {(f.name, f.nodes) for f in model.fields} - {(f.name, f.nodes) for f in run.layout.fields}:
        tables = surrogate.description.provenance["outputs"] if defined else {}
        defined = {} if any("node" in table for table in tables.values()) else defined
    if lacking := [output.name for output in model.outputs if output.name not in defined]:
        raise PodstepError(
            f"the model has only outputs, and {listed(lacking)} cannot be computed from this run. "
            "That needs the same fields, a mesh for `at` and `region`, the same one for `node`, "
            "and no file of `weights`."
        )
    if surrogate.description.needs_initial:
        raise PodstepError(
            "the model needs the run's initial state, and has no field to take that from. "
            "Build with these runs as `test` runs instead."
        )
    steps = replay_steps(model, surrogate, run)
    [replay] = replay_all(model, run.parameters[None], [run.inputs], None, [steps])
    true = np.column_stack([y(run.snapshots) for y in defined.values()])
    rest = surrogate.readout(np.zeros(model.rank))
    moves = [(run.snapshots[-1] - run.snapshots[0])[field.rows] for field in run.layout.fields]
    gains = np.array([y.gains(run.layout.fields) for y in defined.values()])
    reach = gains @ np.array([scoring.root_mean_square(move) for move in moves])
    with np.errstate(all="ignore"):
        errors = scoring.output_errors(replay.outputs - rest, true - rest, reach)
        history = scoring.history((replay.outputs - true) ** 2, errors.relative)
        sizes = scoring.root_mean_square(replay.coefficients)
    score = RunScore(
        name=run.name,
        parameters=run.parameters,
        fields=errors,
        outputs=errors,
        floors=np.zeros(len(rest)),
        times=run.times,
        history=history,
        floor_history=np.zeros_like(history),
        coefficient_errors=np.full(model.rank, np.nan),
        coefficient_sizes=sizes,
        output_misses=replay.outputs - true,
        of_movement=float(errors.relative.max()),
        bands=replay.bands,
    )
    inputs = inputs_on_steps(steps, run.inputs, surrogate.stepper.ramped, math.ceil(steps[-1]))
    largest = float(np.nanmax(np.linalg.norm(replay.coefficients, axis=1)))
    between, nothing = not model.continuous and bool((steps % 1).any()), np.empty((0, 0))
    comparison = Comparison(score, (), nothing, nothing)
    return Compared(comparison, inputs, None, largest, replay.status, between)
