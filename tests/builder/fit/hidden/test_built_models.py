"""Whole builds of each kind of model with hidden state, and each through every back end."""

import warnings

import numpy as np
import pytest

import podstep
import podstep_builder
from compiled import Compiled, CompiledObserver
from fmu_host import Built
from podstep.bundle import open_bundle
from probed_systems import DT, X, delayed, levels, marched, masses, rod, tanks

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")


def swept(inputs, parameters):
    runs = [masses(u[None], k) for u, (k,) in zip(inputs, parameters, strict=True)]
    return np.concatenate(runs) + 0.3 * parameters[:, None] * inputs


def timed(inputs, _):
    return rod(delayed(inputs, [9, 0])) + inputs[..., 1:] * X


KINDS = {
    "modal": (
        swept,
        1,
        {"parameters": np.linspace(0.8, 1.2, 10)[:, None], "hidden_states": 4},
        1e-4,
    ),
    "timed": (timed, 2, {}, 1e-4),
    "wrapped": (timed, 2, {"hidden_states": 0}, 1e-4),
    "network": (lambda u, _: tanks(delayed(u, [4])), 1, {"width": 8, "hidden_states": 2}, 1e-2),
}
"""The system, its number of inputs, options, and the error allowed on fresh runs."""


def build(folder, snapshots, inputs, **options):
    outputs = {"probe": {"node": snapshots.shape[2] // 2}}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr("podstep_builder.report.page.render_page", lambda *_: "")
        return podstep_builder.build(
            snapshots, folder, inputs=inputs, dt=DT, outputs=outputs, **options
        )


def error(predicted, true):
    return np.linalg.norm(predicted - true) / np.linalg.norm(true - true[..., :1, :])


class Case:
    def __init__(self, kind, folder):
        system, m, options, self.allowed = KINDS[kind]
        inputs = levels(10, 90, m)
        snapshots = system(inputs, options.get("parameters"))
        result = build(
            folder, snapshots, inputs, continuous=False, tolerance=self.allowed, **options
        )
        self.model, self.surrogate = (
            podstep.load(result.bundle),
            open_bundle(result.bundle).surrogate,
        )
        self.parameters, self.inputs = [1.07] * len(self.model.parameters), levels(1, 70, m, 1)[0]
        self.true = system(self.inputs[None], np.array([self.parameters]))[0]
        self.probe = self.true[:, self.true.shape[1] // 2]
        self.slack = 3 * self.allowed * np.ptp(self.true)


@pytest.fixture(scope="module", params=KINDS)
def case(request, tmp_path_factory):
    return Case(request.param, tmp_path_factory.mktemp(request.param))


@pytest.mark.slow
class TestEachKind:
    def test_it_predicts_a_fresh_run_as_well_as_it_claims(self, case):
        run = case.model.rollout(case.parameters, case.inputs, steps=69)
        assert error(run.field(), case.true) < case.allowed
        assert case.model.accuracy.mean < case.allowed

    def test_a_history_gives_its_hidden_state(self, case):
        history = case.true[10:41], case.inputs[10:41]
        run = case.model.rollout(case.parameters, case.inputs[40:], steps=29, history=history)
        np.testing.assert_allclose(run.field(), case.true[40:], atol=case.slack)

    def test_the_observer_finds_it_in_mid_run_in_python_and_in_c(self, case, tmp_path):
        noise = case.slack / 10
        python = podstep.Observer(case.model, case.parameters, sensors="probe", noise=noise)
        c = Compiled(case.surrogate, tmp_path)
        compiled, found = CompiledObserver(c, case.parameters, 1.0, None), np.zeros(1, c.real)
        for k in range(20, 60):
            python.step(case.inputs[k], [case.probe[k + 1]], next_inputs=case.inputs[k + 1])
            assert compiled("predict", *case.inputs[k : k + 2].tolist()) >= 0
            assert compiled("correct", [case.probe[k + 1]], [noise]) >= 0
        run = case.model.rollout(
            case.parameters, case.inputs[60:], steps=9, initial=python.get_state()
        )
        np.testing.assert_allclose(run.field(), case.true[60:], atol=case.slack)
        for k in range(60, 69):
            compiled("predict", *case.inputs[k : k + 2].tolist())
        c("outputs", compiled.record, found)
        assert found[0] == pytest.approx(case.probe[-1], abs=case.slack)

    def test_an_fmu_replays_it(self, case, tmp_path):
        model, found = case.model, []
        values = {p.name: value for p, value in zip(model.parameters, case.parameters, strict=True)}
        host = Built(case.surrogate, tmp_path, 2).started(**values)
        for row in case.inputs:
            host.set(**{u.name: value for u, value in zip(model.inputs, row, strict=True)})
            found.append(host["probe"])
            host.step(DT)
        np.testing.assert_allclose(found, case.probe, atol=case.slack)

    def test_casadi_replays_it(self, case):
        from podstep_builder.exports.casadi import casadi_functions

        functions, found = casadi_functions(case.surrogate, "model"), []
        fixed = {"parameters": case.parameters} if case.parameters else {}
        state = functions["start"].call(fixed)["state"]
        for row in case.inputs:
            ports = {"state": state, "inputs": row, **fixed}
            fed = functions["feed"](**ports)["fed_state"] if "feed" in functions else state
            found.append(float(functions["outputs"](fed)))
            state = functions["step"](**ports)["next_state"]
        np.testing.assert_allclose(found, case.probe, atol=case.slack)


def test_one_noisy_record_is_fitted_down_to_its_noise_and_says_so(tmp_path):
    inputs, fresh = levels(1, 800), levels(1, 200, seed=1)
    true = masses(inputs)
    noisy = true + 0.02 * np.random.default_rng(0).normal(size=true.shape)
    result = build(tmp_path, noisy, inputs, effort="quick")
    model = podstep.load(result.bundle)
    assert error(model.rollout(inputs=fresh, steps=199).field(), masses(fresh)) < 0.01
    assert model.accuracy.mean == pytest.approx(error(noisy, true), rel=0.25)
    assert result.figures["verdict"]["limit"] == "noise"


@pytest.mark.slow
def test_many_resonances_get_their_states_before_a_network_takes_the_work(tmp_path):
    rates = np.linspace(0.3, 3, 14)
    a, gains = np.kron(np.diag(rates), [[-0.03, 1], [-1, -0.03]]), np.resize([1, 1, -1, -1], 28)

    def sensed(inputs):
        return marched(a, np.ones((28, 1)), inputs) @ gains[:, None]

    inputs, fresh = levels(12, 1000, dwell=3), levels(1, 300, seed=1, dwell=3)
    model = podstep.load(build(tmp_path, sensed(inputs), inputs).bundle)
    assert error(model.rollout(inputs=fresh, steps=299).field(), sensed(fresh)) < 1e-4


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"dead_times": {"input_1": 1.2}}, {"dead_times": [1.0], "feedthrough": []}),
        ({"dead_times": {}, "hidden_states": 7}, {"dead_times": [], "hidden_states": 7}),
        ({"feedthrough": True}, {"dead_times": [1.5], "feedthrough": ["input_1"]}),
    ],
)
@pytest.mark.slow
def test_the_study_can_decide_each_choice(tmp_path, options, expected):
    inputs = levels(1, 300)
    result = build(tmp_path, masses(delayed(inputs, [3])), inputs, effort="quick", **options)
    choices = open_bundle(result.bundle).compact.description.provenance["choices"]
    assert {key: choices[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("times", "message"), [({"heater": 1.0}, "the inputs are"), ({"input_1": 900.0}, "last only")]
)
def test_a_dead_time_that_cannot_be_is_refused(tmp_path, times, message):
    inputs = levels(1, 60)
    with pytest.raises(podstep.PodstepError, match=message):
        build(tmp_path, masses(inputs), inputs, dead_times=times)


def test_a_filler_in_the_last_row_of_the_inputs_does_not_widen_their_range(tmp_path):
    inputs = 1 + levels(1, 100)
    inputs[:, -1] = 0
    model = podstep.load(build(tmp_path, masses(inputs), inputs, effort="quick").bundle)
    assert model.inputs[0].minimum == inputs[:, :-1].min()
