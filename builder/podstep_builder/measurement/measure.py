"""Measure a fit by replaying its runs through the runtime, as the shipped file will."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from podstep import Model
from podstep.arrays import Array
from podstep.stepper import Stepper
from podstep.surrogate import Accuracy, Precision, Surrogate
from podstep_builder.basis.pod import Basis, field_energies, field_errors
from podstep_builder.calibration.outputs import ReducedOutputs
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.ensemble.hapod.product import blocks
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.measurement import scoring
from podstep_builder.measurement.hard_runs import faint_trials
from podstep_builder.measurement.replay import Replay, compact_model, replay_all
from podstep_builder.report.findings import Comparison, RunScore, movement_errors
from podstep_builder.report.wording import scientific

CLEARLY_WORSE = 3.0
"""Among many fitted runs, luck alone puts the worst at up to twice the worst of a few unseen."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """The scores of the unseen runs, or of the fitted ones if there are none."""

    scores: tuple[RunScore, ...]
    worst: Comparison
    accuracy: Accuracy | None
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Gauge:
    """Measures one fit in either precision."""

    ensemble: Ensemble
    fit: Fit
    outputs: ReducedOutputs
    surrogate: Surrogate
    _models: dict[tuple[Basis, Stepper, Precision], Model] = field(default_factory=dict)

    @property
    def own(self) -> Trial:
        """The model itself, on the runs that it was fitted to."""
        return Trial(self.fit.basis, self.fit.stepper, self.fit.fitted)

    def fitted_error(self, precision: Precision) -> float:
        """Return the mean error of the runs that the model was fitted to."""
        return self.error(self.own, precision)

    def error(self, trial: Trial, precision: Precision) -> float:
        """Return the mean error of a trial's unseen runs."""
        return scoring.mean_error(self.errors(trial, precision))

    def errors(self, trial: Trial, precision: Precision) -> list[Array]:
        """Return the errors of all that is `judged`, for each of those runs."""
        basis, replays = trial.basis, self.replays(trial, precision)
        with np.errstate(all="ignore"):
            return [field_errors(self.ensemble, basis, run, r.coefficients) for run, r in replays]

    def fitted_floor(self) -> float:
        """Return the mean error of projecting those runs on the basis."""
        basis, runs = self.fit.basis, [self.ensemble.runs[i].saved for i in self.fit.fitted]
        return scoring.mean_error(
            [field_errors(self.ensemble, basis, run, basis.project(run)) for run in runs]
        )

    def measure(self, precision: Precision) -> Measurement:
        """Score every unseen run with the trial that was not fitted to it.

        A twin stands in for the model only where the model itself does no worse.
        """
        fit = self.fit
        trials = list(fit.trials or [self.own])
        if fit.method == "cross-validation":
            unseen = tuple(index for trial in trials for index in trial.unseen)
            trials.append(Trial(fit.basis, fit.stepper, unseen))
        scored: dict[ReducedRun, tuple[RunScore, Basis, ReducedRun, Replay]] = {}
        with np.errstate(all="ignore"):
            for trial in trials:
                cuts = {self.ensemble.runs[i].saved: cut for i, cut in trial.cuts.items()}
                for run, replay in self.replays(trial, precision):
                    score = self._score(trial.basis, run.cut_at(cuts.get(run, 0)), replay)
                    if run not in scored or score.error > scored[run][0].error:
                        scored[run] = score, trial.basis, run, replay
            worst = self._comparison(*max(scored.values(), key=lambda entry: entry[0].error))
        scores = tuple(entry[0] for entry in scored.values())
        return Measurement(scores, worst, *self._stated(scores, precision))

    @property
    def judged(self) -> list[str]:
        """The names of what the error of a run is the worst of."""
        return [field.name for field in self.ensemble.layout.fields]

    def reach(self, basis: Basis, run: ReducedRun) -> Array:
        """Return how far each output could have moved in a run, given how far the fields did."""
        moved = field_energies(self.ensemble, run, basis.reference).mean(axis=0)
        reach: Array = self.outputs.gains @ np.sqrt(moved / self._volumes)
        return reach

    @cached_property
    def _volumes(self) -> Array:
        return np.array([weights.sum() for weights in self.ensemble.layout.weights])

    def replays(self, trial: Trial, precision: Precision) -> list[tuple[ReducedRun, Replay]]:
        """Return each of a trial's unseen runs at its own times, with its replay."""
        runs = [self.ensemble.runs[i].saved for i in trial.unseen]
        starts = np.array([trial.basis.project(run)[0] for run in runs])
        replays = replay_all(
            self._model(trial, precision),
            np.array([run.parameters for run in runs]),
            [run.inputs for run in runs],
            starts if self.fit.needs_initial else None,
            [run.positions for run in runs],
        )
        return list(zip(runs, replays, strict=True))

    def _model(self, trial: Trial, precision: Precision) -> Model:
        """Return the trial as a user would load it, which takes far longer than a replay."""
        if (key := (trial.basis, trial.stepper, precision)) not in self._models:
            size = trial.stepper.state_size
            twin = Surrogate(
                replace(self.surrogate.description, precision=precision),
                trial.stepper,
                self.outputs.in_basis(trial.basis),
                state_bounds=np.outer([-1.0, 1.0], np.ones(size)),
                process_noise=np.zeros((size, size)),
                space=None,
            )
            self._models[key] = compact_model(twin)
        return self._models[key]

    def _score(self, basis: Basis, run: ReducedRun, replay: Replay) -> RunScore:
        ensemble, projected = self.ensemble, basis.project(run)
        predicted = basis.reference + replay.coefficients @ basis.modes.T
        missed = field_energies(ensemble, run, predicted)
        left_out = field_energies(ensemble, run, basis.reference + projected @ basis.modes.T)
        relative = field_errors(ensemble, basis, run, replay.coefficients)
        floors = field_errors(ensemble, basis, run, projected)
        rms = np.sqrt(missed.mean(axis=0) / self._volumes)
        # The peaks do not see what the frames leave out, and none is below a root mean square.
        peaks = _peaks(ensemble, predicted - run.coordinates)
        peaks = np.maximum(peaks, np.sqrt(missed.max(axis=0) / self._volumes))
        fields = scoring.errors_of(relative, rms, peaks)
        reach = self.reach(basis, run)
        true, rest = self.outputs(run.coordinates), self.outputs.as_kept(basis.reference[None])
        return RunScore(
            name=run.name,
            parameters=run.parameters,
            fields=fields,
            outputs=scoring.output_errors(replay.outputs - rest, true - rest, reach),
            floors=floors,
            times=ensemble.start_time + ensemble.dt * run.positions,
            history=scoring.history(missed, fields.relative),
            floor_history=scoring.history(left_out, floors),
            coefficient_errors=scoring.root_mean_square(replay.coefficients - projected),
            coefficient_sizes=scoring.root_mean_square(projected),
            output_misses=(replay.outputs - true)[run.positions >= run.cut],
            of_movement=scoring.of_movement(
                missed, field_energies(ensemble, run, run.coordinates[0]) - run.leftover, relative
            ),
        )

    def _comparison(
        self, score: RunScore, basis: Basis, run: ReducedRun, replay: Replay
    ) -> Comparison:
        steps = list(scoring.pictured_steps(score, self.ensemble.layout.fields))
        predicted = basis.reference + replay.coefficients[steps] @ basis.modes.T
        truth = _snapshots(self.ensemble, run.coordinates[steps])
        return Comparison(score, tuple(steps), truth, _snapshots(self.ensemble, predicted))

    def _stated(
        self, scores: Sequence[RunScore], precision: Precision
    ) -> tuple[Accuracy | None, tuple[str, ...]]:
        """Return the accuracy, and a warning if its worst is not that of these scores.

        They may all be easy runs. So the fitted ones count too, and the faintest held out.
        """
        if self.fit.method is None or not self.fit.trials:
            return None, ()
        errors = np.array([score.fields.relative for score in scores])
        largest, warnings = errors.max(axis=0), tuple[str, ...]()
        for trial in (self.own, *faint_trials(self.ensemble, self.fit)):
            others = np.nan_to_num(self.errors(trial, precision), nan=np.inf, posinf=np.inf)
            if others.max() > max(CLEARLY_WORSE * errors.max(), largest.max()):
                run = self.ensemble.runs[trial.unseen[others.max(axis=1).argmax()]]
                how = "fitted to" if trial.stepper is self.fit.stepper else "held out, and faint"
                largest = np.maximum(largest, others.max(axis=0))
                warnings = (
                    f"Run {run.name}, which was {how}, errs by {scientific(others.max())} of its "
                    "own size. The model states that as its worst error.",
                )
        columns = zip(self.judged, errors.mean(axis=0).tolist(), largest.tolist(), strict=True)
        accuracy = Accuracy(
            float(errors.max(axis=1).mean()),
            float(largest.max()),
            len(scores),
            self.fit.method,
            {name: (mean, most) for name, mean, most in columns},
            movement_errors(scores),
        )
        return accuracy, warnings


def _snapshots(ensemble: Ensemble, coordinates: Array) -> Array:
    parts = zip(ensemble.frames, ensemble.parts, strict=True)
    return ensemble.origin + np.hstack([coordinates[:, part] @ frame.T for frame, part in parts])


def _peaks(ensemble: Ensemble, differences: Array) -> Array:
    """Return each field's largest difference at any node and time, without holding them all."""
    peaks = []
    for frame, part in zip(ensemble.frames, ensemble.parts, strict=True):
        rows = differences[:, part]
        peaks.append(np.max([np.abs(rows @ frame[block].T).max() for block in blocks(len(frame))]))
    return np.array(peaks)
