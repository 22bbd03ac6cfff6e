"""What Python hands to a library whole, against the same in numpy: outputs, start, the observer."""

import copy
import pickle
import warnings
from collections.abc import Mapping

import numpy as np
import pytest

import podstep
from compiled import Compiled, random_runs
from designs import runs_into_every_gap, with_every_gap
from hidden_models import hidden_surrogate
from podstep import ExtrapolationWarning, PodstepError
from podstep.estimation.compiled import CompiledFilter
from synthetic import surrogate_of_kind, with_extremes

KINDS = {
    "everything": lambda: surrogate_of_kind("everything", precision="float64"),
    "feed-through": hidden_surrogate,
    "gaps": with_every_gap,
    "extremes": lambda: with_extremes(surrogate_of_kind("linear")),
}


def both(surrogate, folder, *flags):
    c = Compiled(surrogate, folder, ["-O0", "-DPODSTEP_PLAIN", *flags], field=False)
    return c, podstep.load(c.bundle.origin, library=c.path), podstep.load(c.bundle.origin)


@pytest.fixture(scope="module", params=KINDS)
def pair(request, tmp_path_factory):
    return both(KINDS[request.param](), tmp_path_factory.mktemp("compiled"))


def check_outputs(c, ours, theirs):
    (parameters,), (inputs,) = random_runs(c.surrogate, 1, steps=4)
    sim, twin, seen = ours.start(parameters), theirs.start(parameters), []
    saved = sim.get_state()
    for change in (
        lambda x: None,
        lambda x: x.step(inputs[0]),
        lambda x: x.step(inputs[1], next_inputs=inputs[2]),
        lambda x: x.advance(0.0, inputs[3]),
        lambda x: x.step(inputs[4]),
        lambda x: x.set_state(saved),
    ):
        assert change(sim) == change(twin)
        seen.append((sim.outputs, twin.outputs, c.surrogate.readout(sim.coefficients)))
    for found, expected, exact in seen:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)
        linear = c.surrogate.readout.is_linear
        np.testing.assert_allclose(found, exact, rtol=1e-14 if linear else 1e-6, atol=1e-14)


@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
def test_outputs_are_those_of_the_state_when_they_were_read(pair):
    check_outputs(*pair)


@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
@pytest.mark.parametrize("keep", [np.asarray, copy.copy, lambda y: y, lambda y: y.values()])
@pytest.mark.parametrize("engine", [1, 2], ids=["library", "onnxruntime"])
@pytest.mark.parametrize("ended", [False, True])
def test_outputs_that_are_kept_in_any_form_never_change(pair, keep, engine, ended):
    c, model = pair[0], pair[engine]
    (parameters,), (inputs,) = random_runs(c.surrogate, 1, steps=2)
    sim = model.start(parameters)
    sim.step(inputs[0])
    kept, expected = keep(sim.outputs), list(sim.outputs.values())
    if ended:
        del sim  # The next run takes over its memory.
        sim = model.start(parameters)
    sim.step(inputs[1])
    assert list(sim.outputs.values()) != expected
    assert list(kept.values() if isinstance(kept, Mapping) else kept) == expected


def test_a_refused_step_leaves_the_outputs(pair):
    c, model, _ = pair
    (parameters,), (inputs,) = random_runs(c.surrogate, 1, steps=1)
    with warnings.catch_warnings(action="ignore"):
        sim = model.start(parameters)
        sim.step(inputs[0])
    before = np.array(sim.outputs)
    with warnings.catch_warnings(action="error"), pytest.raises(ExtrapolationWarning):
        sim.step(inputs[0] + 1e3)
    np.testing.assert_allclose(sim.outputs, before, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
def test_the_observer_is_numpys(pair, monkeypatch):
    c, ours, theirs = pair
    (true,), (inputs,) = random_runs(c.surrogate, 1, steps=20)
    if c.surrogate.description.gaps:
        true, inputs = (each[0] for each in runs_into_every_gap()[:2])
    inputs[12] += 100
    outputs = [y.name for y, x in zip(ours.outputs, c.surrogate.readout.linear, strict=True) if x]
    n, run = c.surrogate.stepper.state_size, theirs.rollout(true, inputs)
    readings = np.column_stack([run.outputs[outputs[0]], run.field()[:, 1]])
    readings[5, 0] = np.nan
    options = {"sensors": [outputs[0], 1], "noise": [0.1, 0.2], "input_noise": 0.3, "drift": 0.01}
    options |= {"estimate": {"p0": 0.01}, "process_noise": 1e-5 * (np.eye(n) + 0.5)}
    observers = [podstep.Observer(model, true, **options) for model in (ours, theirs)]
    taken, update = [], CompiledFilter.update
    monkeypatch.setattr(CompiledFilter, "update", lambda *a: taken.append(update(*a)) or taken[-1])
    close = {"rtol": 1e-8, "atol": 1e-9} if c.real == "f8" else {"rtol": 2e-3, "atol": 2e-4}
    for k in range(20):
        for observer in observers:
            if k % 3:
                observer.step(inputs[k], readings[k + 1], next_inputs=inputs[k + 1])
            else:
                observer.predict(inputs[k], next_inputs=inputs[k + 1])
                observer.correct(readings[k + 1])
        found, expected = observers
        assert (found.status, found.time) == (expected.status, expected.time)
        np.testing.assert_allclose(found.get_state().state, expected.get_state().state, **close)
        np.testing.assert_allclose(found.output_std, expected.output_std, **close)
        np.testing.assert_allclose(found.innovations, expected.innovations, **close)
        np.testing.assert_allclose(found.parameters["p0"], expected.parameters["p0"], **close)
        observers[0] = pickle.loads(pickle.dumps(found)) if k == 7 else found
    assert None in taken and any(taken)
    with pytest.raises(PodstepError, match="finite"):
        found.step(inputs[0], [np.inf, 0.0])


def test_a_library_without_these_calls_still_serves(tmp_path):
    """That is what the first release compiled."""
    hidden = ["-Dmodel_drive=other_drive", "-Dmodel_filter=other_filter"]
    c, ours, theirs = both(surrogate_of_kind("driven"), tmp_path, *hidden)
    check_outputs(c, ours, theirs)
    observers = [podstep.Observer(m, [2.0, 3.0], sensors="y0", noise=1.0) for m in (ours, theirs)]
    for observer in observers:
        observer.step([1.0, 2.0], observer.outputs["y0"])
    assert observers[0].outputs == observers[1].outputs
