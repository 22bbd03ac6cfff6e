import shutil
import subprocess
import sys

import numpy as np
import pytest

import podstep
import podstep_builder
from podstep.bundle import open_bundle
from podstep.engines.sessions import open_session
from podstep_builder.bundle import write_bundle
from synthetic import KINDS, surrogate_of_kind, with_extremes

ca = pytest.importorskip("casadi")


def exported(kind, folder, **options):
    bundle = folder / "model.podstep"
    write_bundle(surrogate_of_kind(kind, precision="float64"), bundle)
    paths = podstep_builder.export(bundle, "casadi", folder / "wärme.casadi", **options)
    return bundle, paths


@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_it_has_the_ports_the_results_and_the_derivatives_of_the_bundle(tmp_path, kind):
    bundle, paths = exported(kind, tmp_path)
    step, start, outputs, field = (ca.Function.load(str(path)).expand() for path in paths)
    session = open_session(open_bundle(bundle).graphs["stepper.onnx"], plan_memory=False)
    assert step.name_in() == [port.name for port in session.get_inputs()]
    assert (step.name_out(), start.name_out()) == (["next_state"], ["state"])

    model, rng = podstep.load(bundle), np.random.default_rng(0)
    p = [3.0, 4.0][: len(model.parameters)]
    sim, inputs = model.start(p), rng.uniform(0, 40, (61, len(model.inputs)))
    state = start.call({"parameters": p} if p else {})["state"]
    for k in range(60):
        feed = {"parameters": p, "inputs": inputs[k], "next_inputs": inputs[k + 1]}
        feed |= {"state": state, "time": sim.time + 1e-9 * (-1) ** k}
        feed = {port: feed[port] for port in step.name_in()}
        state, lin = (
            step.call(feed)["next_state"],
            sim.linearize(inputs[k], next_inputs=inputs[k + 1]),
        )
        sim.step(inputs[k], next_inputs=inputs[k + 1])
    np.testing.assert_allclose(field(state).full().ravel(), sim.field(), rtol=1e-13)
    np.testing.assert_allclose(outputs(state).full().ravel(), np.asarray(sim.outputs), rtol=1e-13)
    expected = {"state": lin.A, "parameters": lin.B_parameters, "inputs": lin.B - lin.B_rise}
    for port in expected.keys() & feed.keys():
        jacobian = step.factory("by", step.name_in(), [f"jac:next_state:{port}"])
        np.testing.assert_allclose(jacobian(*feed.values()), expected[port], atol=1e-12)


def test_it_runs_with_casadi_alone(tmp_path):
    bundle, paths = exported("linear", tmp_path, field=False, name="jac 2__x")
    assert [path.stem for path in paths] == ["wärme", "wärme_start", "wärme_outputs"]
    expected = podstep.load(bundle).start([3, 4]).linearize([5, 6]).next_state[0]
    for path, name in zip(paths, ("step", "start"), strict=False):
        shutil.copy(path, tmp_path / name)
    script = (
        "import sys, casadi; step, start = map(casadi.Function.load, ['step', 'start']);"
        "print(float(step(start([3, 4]), [3, 4], [5, 6])[0]), 'podstep' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split()
    assert (float(printed[0]), printed[1]) == (pytest.approx(expected), b"False")


def test_refusals_name_the_remedy(tmp_path, monkeypatch):
    bundle, _ = exported("linear", tmp_path)
    with pytest.raises(podstep.PodstepError, match="Give a file"):
        podstep_builder.export(bundle, "casadi", tmp_path)
    monkeypatch.setattr("podstep_builder.exports.casadi.MOST_FIELD_NUMBERS", 10)
    with pytest.raises(podstep.PodstepError, match="--no-field"):
        podstep_builder.export(bundle, "casadi", tmp_path / "large.casadi")


def test_an_optimiser_keeps_a_hot_spot_at_its_limit_through_the_candidates(tmp_path):
    surrogate = with_extremes(surrogate_of_kind("linear", precision="float64"))
    write_bundle(surrogate, tmp_path / "model.podstep")
    paths = podstep_builder.export(tmp_path / "model.podstep", "casadi", tmp_path / "m.casadi")
    step, start, outputs, candidates, _ = (ca.Function.load(str(path)).expand() for path in paths)
    assert candidates.name_out() == ["hot spot", "cold", "state"]
    model, p, problem = podstep.load(tmp_path / "model.podstep"), [3.0, 4.0], ca.Opti()
    inputs, state = problem.variable(2), start(p)
    for _ in range(10):
        state = step(state, p, inputs)
    hot = [model.rollout(p, [u, u], steps=10).outputs["hot spot"][-1] for u in (20.0, 40.0)]
    assert hot[0] < hot[1]
    problem.subject_to(candidates(state)[0] <= np.mean(hot))
    problem.minimize(ca.sumsqr(inputs - 40))
    problem.solver(
        "ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    )
    solution = problem.solve()
    run = model.rollout(p, solution.value(inputs), steps=10)
    assert run.outputs["hot spot"][-1] == pytest.approx(np.mean(hot), abs=1e-6)
    np.testing.assert_allclose(solution.value(outputs(state)), np.asarray(run.outputs)[-1], 1e-9)
