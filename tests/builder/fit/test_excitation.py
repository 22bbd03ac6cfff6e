"""Training as people do it: steps and pulses, one source at a time, and starts of their own."""

import numpy as np
import pytest

import podstep
from podstep_builder import build
from podstep_builder.fit.excitation import rest_runs
from podstep_builder.fit.split import split_runs
from podstep_builder.fit.tasks import tasks_of
from podstep_builder.study.settings import FitSettings
from toy_systems import DT, X, bump, ensemble_of, heat, random_shape, random_steps

SOURCES = np.array([bump(centre) for centre in (0.25, 0.5, 0.8)])
STEPS = np.repeat(np.diag([1.0, 2.0, 5.0])[:, None], 60, axis=1)
PULSES = STEPS * (np.arange(60) < 8)[:, None]


def heated(inputs):
    return 293 + heat(0.2, len(inputs), lambda step, *_: 10 * inputs[step, -3:] @ SOURCES)


def ensemble_under(inputs):
    return ensemble_of([heated(u) for u in inputs], inputs=np.array(inputs))


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [STEPS, PULSES], ids=["steps", "pulses"])
def test_one_run_for_each_source_gives_the_model_and_its_error(tmp_path, inputs):
    result = build([heated(u) for u in inputs], tmp_path, inputs=inputs, dt=DT, jobs=1)
    model, rng = podstep.load(result.bundle), np.random.default_rng(0)
    fresh = np.hstack([random_steps(rng, 60) for _ in SOURCES]) * [0.4, 0.8, 2]
    true = heated(fresh)
    real = np.linalg.norm(model.rollout(inputs=fresh).field() - true) / np.linalg.norm(true - 293)
    assert model.accuracy.mean / 10 < real < min(1e-4, 3 * model.accuracy.mean)
    assert np.abs(model.steady(inputs=[0, 0, 0]).field() - 293).max() < 1e-3


@pytest.mark.slow
def test_step_responses_at_a_few_probes_give_a_model_that_superposes(tmp_path):
    probes, fresh = [7, 16, 25], np.random.default_rng(0).random((6, 3)).repeat(10, axis=0)
    result = build([heated(u)[:, probes] for u in STEPS], tmp_path, inputs=STEPS, dt=DT, jobs=1)
    run, true = podstep.load(result.bundle).rollout(inputs=fresh), heated(fresh)[:, probes]
    assert np.linalg.norm(run.field() - true) < 1e-3 * np.linalg.norm(true - 293)
    assert not run.status & podstep.Status.INPUT


def test_a_sources_only_run_is_cut_and_never_left_out():
    [fold] = split_runs(ensemble_under(STEPS), 0).folds
    assert fold.train == fold.held == (0, 1, 2) and set(fold.cuts.values()) == {46}
    flows = [np.column_stack([np.full(60, flow), u]) for flow in (1, 2, 3) for u in STEPS]
    ensemble = ensemble_under(flows)
    split = split_runs(ensemble, 0)
    assert sorted(fold.held for fold in split.folds) == [(3,), (4,), (5,)]
    task = tasks_of(ensemble, split, FitSettings()).final
    assert task.settings.width == 0 and task.sources == {1, 2, 3}
    twice = np.concatenate([STEPS, STEPS[:1] / 2])
    folds = split_runs(ensemble_under(twice), 0).folds
    assert all({0, 1, 2} <= {i % 3 for i in fold.train} for fold in folds)


def test_a_cut_comes_after_the_last_source_has_been_on():
    record = np.zeros((100, 3))
    record[5:20, 0] = record[30:50, 1] = record[80:, 2] = 1
    ensemble = ensemble_under([record])
    split = split_runs(ensemble, 0)
    assert split.folds == ()
    record[70:, 2] = 1
    ensemble = ensemble_under([record])
    [task] = tasks_of(ensemble, split_runs(ensemble, 0), FitSettings()).folds
    assert 71 < task.held[0].cut == len(task.runs[0].inputs) - 1 < 100


def test_rest_is_assumed_at_each_flow_rate_and_only_where_no_run_shows_it():
    flows = [np.column_stack([np.full(60, flow), 20 + u]) for flow in (1, 2) for u in STEPS]
    rests = rest_runs(ensemble_under(flows).runs)
    assert [run.inputs[0].tolist() for run in rests] == [[1, 20, 20, 20], [2, 20, 20, 20]]
    assert not rest_runs(ensemble_under(PULSES).runs)


@pytest.mark.parametrize(("count", "decided"), [(2, 0), (3, 0), (4, 0), (3, 1), (4, 1), (7, 1)])
def test_starts_are_free_unless_the_parameters_predict_them(count, decided):
    rng = np.random.default_rng(count)
    parameters = np.column_stack([rng.uniform(0.1, 0.2, count), np.linspace(1, 2, count)])
    starts = [
        np.sqrt(p) * np.sin(np.pi * X) if decided else random_shape(rng) for _, p in parameters
    ]
    runs = [heat(k, 20, start=start) for (k, _), start in zip(parameters, starts, strict=True)]
    ensemble = ensemble_of(runs, parameters)
    assert tasks_of(ensemble, split_runs(ensemble, 0), FitSettings()).final.given_initial != decided
