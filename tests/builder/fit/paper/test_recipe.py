"""The recipe on a damped oscillator, whose two coordinates stand for a whole mesh."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from pydantic import ValidationError

from made_runs import layout_of
from podstep import PodstepError
from podstep.bundle.programs import stored_program
from podstep_builder.basis.pod import field_errors
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.paper import fit_paper
from podstep_builder.runs.run import Variable
from podstep_builder.study.paper import PaperSettings
from podstep_builder.study.settings import FitSettings

ROLES = ["train"] * 8 + ["validation"] * 2 + ["test"] * 2


def oscillators(roles=ROLES, push="hold", start=lambda damping, rng: [0, 0], unit=1.0):
    """Runs of different lengths. The push is a held or linear input, a hidden sine or constant."""
    rng, runs = np.random.default_rng(0), []
    dampings = [0.2, 0.4, *rng.uniform(0.2, 0.4, len(roles))]
    for i, (role, damping) in enumerate(zip(roles, dampings, strict=False)):
        u = rng.uniform(-1, 1, 16 + 2 * (i % 3))
        hidden = {"sine": np.sin(np.arange(len(u)) * np.pi / 3), "constant": np.ones(len(u))}
        force = hidden.get(push, (u + np.roll(u, -1)) / 2 if push == "linear" else u)
        states = [np.array(start(damping, rng), dtype=float)]
        for f in force[:-1]:
            states.append(states[-1] @ [[1 - damping, 0.3], [-0.3, 0.7]] + [f, 0])
        inputs = u[:, None][:, : push not in hidden]
        arrays = (np.array([damping]), inputs, unit * np.array(states), np.zeros((len(u), 1)))
        runs.append(ReducedRun(f"run {i}", role, *arrays))
    inputs = () if push in hidden else (Variable("push", interpolation=push),)
    variables = (Variable("damping"),), inputs
    return Ensemble(
        "made", layout_of(2), *variables, 0.5, 0.0, np.zeros(2), (np.eye(2),), tuple(runs)
    )


def fitted(ensemble, settings=None, **paper):
    recipe = PaperSettings(**{"blocks": 1, "epochs": 8, **paper})
    return fit_paper(ensemble, recipe, FitSettings(**(settings or {})))


def error(ensemble, fit, indices=(10, 11)):
    errors = []
    for run in (ensemble.runs[i] for i in indices):
        states = fit.stepper.rollout(fit.stepper.start(run.parameters), run.parameters, run.inputs)
        errors.append(field_errors(ensemble, fit.basis, run, states)[0])
    return np.mean(errors)


def weights(fit):
    return stored_program("", fit.stepper.program)[1]["/numbers"].tobytes()


@pytest.mark.parametrize(
    ("data", "settings", "paper"),
    [
        ({"push": "hold"}, {}, {"loss_steps": 1}),
        ({"push": "linear"}, {}, {"loss_steps": 3, "epochs": 20}),
        ({"push": "sine"}, {"periods": [3.0]}, {}),
        ({"unit": 1e-9}, {}, {"scaling": "uniform"}),
        ({"start": lambda damping, _: [20 * damping - 6, 0]}, {}, {}),
    ],
)
def test_it_predicts_unseen_runs(data, settings, paper):
    ensemble = oscillators(**data)
    fit = fitted(ensemble, settings, **paper)
    assert error(ensemble, fit) < 0.04
    assert not fit.needs_initial


def test_adam_learns_from_mini_batches():
    ensemble, adam = oscillators(), {"optimizer": "adam", "batch_size": 70, "learning_rate": 0.05}
    assert error(ensemble, fitted(ensemble, epochs=200, **adam)) < 0.1
    assert error(ensemble, fitted(ensemble, epochs=1, **adam)) > 0.5


def test_starts_that_the_parameters_do_not_tell_must_be_given():
    assert fitted(oscillators(start=lambda _, rng: rng.normal(size=2)), epochs=1).needs_initial


def test_a_seed_gives_the_same_bytes_whatever_the_threads_and_leaves_torch_as_it_was():
    ensemble, threads, state = oscillators(), torch.get_num_threads(), torch.get_rng_state()
    first = fitted(ensemble, epochs=1)
    torch.set_num_threads(2)
    try:
        assert weights(fitted(ensemble, epochs=1)) == weights(first)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    assert weights(fitted(ensemble, {"seed": 1}, epochs=1)) != weights(first)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_restart_with_the_best_rollouts_of_the_validation_runs_is_kept():
    ensemble = oscillators()
    fit = fitted(ensemble, epochs=1, restarts=4)
    errors = json.loads(json.dumps(dict(fit.choices)))["restart_errors"]
    assert len(set(errors)) == 4
    assert error(ensemble, fit, (8, 9)) == pytest.approx(min(errors))


@pytest.mark.parametrize(
    ("roles", "method", "trials"),
    [
        (ROLES, "held-out", 1),
        (ROLES[:10], "held-out", 1),
        ([None] * 30, "held-out", 1),
        ([None] * 4, "cross-validation", 2),
    ],
)
def test_a_trial_owes_nothing_to_the_runs_that_measure_it(roles, method, trials):
    ensemble = oscillators(roles)
    fit = fitted(ensemble, epochs=1, restarts=2)
    assert (fit.method, len(fit.trials)) == (method, trials)
    trial = fit.trials[0]
    runs = [
        replace(run, coordinates=-3 * run.coordinates[:, ::-1]) if i in trial.unseen else run
        for i, run in enumerate(ensemble.runs)
    ]
    again = fitted(replace(ensemble, runs=tuple(runs)), epochs=1, restarts=2).trials[0]
    assert again.unseen == trial.unseen
    assert weights(again) == weights(trial)
    np.testing.assert_array_equal(again.basis.modes, trial.basis.modes)


def test_a_single_run_is_fitted_and_nothing_is_claimed():
    ensemble = oscillators([None], push="constant")
    fit = fitted(ensemble, {"rank": 5, "memory": 1, "continuous": True})
    assert (fit.method, fit.trials, fit.fitted) == (None, (), (0,))
    assert error(ensemble, fit, (0,)) < 0.01
    assert "`fit.memory`" in fit.notes[0]
    assert "`fit.continuous`" in fit.notes[1]
    assert "span 2 modes, not the 5" in fit.notes[2]


def test_training_stops_once_it_has_converged_and_the_progress_still_ends():
    ensemble, calls = oscillators([None], push="constant"), []
    run = ensemble.runs[0]
    parts = {name: getattr(run, name)[:3] for name in ("inputs", "coordinates", "leftover")}
    ensemble = replace(ensemble, runs=(replace(run, **parts),))
    quick = FitSettings(effort="quick")
    fit = fit_paper(ensemble, PaperSettings(), quick, lambda _, *counts: calls.append(counts))
    assert fit.choices["epochs_run"][0] < 10
    assert error(ensemble, fit, (0,)) < 1e-5
    assert calls == [(done, 100) for done in range(1, 101)]


def test_training_that_overflows_names_the_remedy():
    with pytest.raises(PodstepError, match="lower `learning_rate`"):
        fitted(oscillators(), optimizer="adam", learning_rate=1e12)


def test_widths_must_match_the_blocks():
    with pytest.raises(ValidationError, match="3 entries, but `blocks` is 2"):
        PaperSettings(widths=(4, 4, 4))
