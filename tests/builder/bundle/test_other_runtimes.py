"""A bundle's graphs in two runtimes other than onnxruntime. OpenVINO has only float32."""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import equations
from podstep.bundle.graphs import graph_ports
from podstep_builder.bundle.portable import portable_graphs
from synthetic import KINDS, surrogate_of_kind, with_extremes

pytestmark = pytest.mark.slow

# Importing OpenVINO's converter reports to Intel, and its runtime does without it.
sys.modules["openvino_telemetry"] = sys.modules["openvino.tools.ovc"] = None


def in_tract(path, inputs):
    model = pytest.importorskip("tract").onnx().load(str(path))
    runnable = model.into_model().into_runnable()
    return lambda feed: runnable.run([feed[name] for name in inputs])[0].to_numpy()


def in_openvino(path, inputs):
    core = pytest.importorskip("openvino").Core()
    # On some processors its default is bfloat16.
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
    compiled = core.compile_model(str(path), "CPU", settings)
    return lambda feed: compiled({name: feed[name] for name in inputs})[0]


def opened(runtime, surrogate, folder, names=None):
    """Return a function of keyword arguments for each graph."""

    def graph(name, content):
        (folder / name).write_bytes(content)
        inputs = graph_ports(surrogate)[name][0]
        run = runtime(folder / name, inputs)
        return lambda **feed: run({k: np.array(feed[k], inputs[k][0]) for k in inputs})

    graphs = portable_graphs(surrogate)
    return {name.removesuffix(".onnx"): graph(name, graphs[name]) for name in names or graphs}


def made(kind, precision):
    if kind.startswith("continuous"):
        return equations.continuous_surrogate(kind.split()[1], ramped=(1,), precision=precision)
    surrogate = surrogate_of_kind(kind, precision=precision)
    return with_extremes(surrogate) if kind == "everything" else surrogate


@pytest.mark.parametrize("runtime", [in_tract, in_openvino])
@pytest.mark.parametrize(
    ("kind", "precision"),
    [
        *product([*KINDS, "continuous linear"], ["float32", "float64"]),
        ("continuous bilinear", "float32"),
        ("continuous cubic", "float64"),
    ],
)
def test_every_graph_gives_the_results_of_the_definition(tmp_path, runtime, precision, kind):
    surrogate, rng = made(kind, precision), np.random.default_rng(0)
    d, stepper, graphs = (
        surrogate.description,
        surrogate.stepper,
        opened(runtime, surrogate, tmp_path),
    )
    batch = 3 if d.parameters else 1
    parameters = rng.uniform(1, 10, (batch, len(d.parameters)))
    inputs = rng.uniform(0, 40, (batch, 21, len(d.inputs)))
    expected = stepper.rollout(stepper.start(parameters), parameters, inputs)[:, -1]
    allowed = 1e-11 if (precision, runtime) == ("float64", in_tract) else 2e-5

    feed = {"parameters": parameters}
    feed["prepared"] = graphs["prepare"](**feed) if "prepare" in graphs else None
    for step in graphs.keys() & {"stepper", "prepared_stepper"}:
        state = graphs["start"](**feed)
        for k in range(20):
            driven = {"inputs": inputs[:, k], "next_inputs": inputs[:, k + 1]}
            state = graphs[step](state=state, time=[[k * d.dt]] * batch, **driven, **feed)
        np.testing.assert_allclose(state, expected, 0, allowed * np.abs(expected).max())
    if d.outputs:
        outputs = surrogate.readout(expected[:, : stepper.rank])
        np.testing.assert_allclose(graphs["outputs"](state=expected), outputs, allowed)


@pytest.mark.parametrize("runtime", [in_tract, in_openvino])
@pytest.mark.parametrize(("dt", "start"), [(0.5, 0.0), (0.1, 0.0), (1e-3 / 3, 7.3), (60.0, 1e6)])
def test_a_clock_keeps_its_phase_for_two_million_steps(tmp_path, runtime, dt, start):
    surrogate = surrogate_of_kind("linear", frequencies=(0.1, 1 / 7.3, 0.4567))
    d = replace(surrogate.description, dt=dt, start_time=start)
    step = opened(runtime, replace(surrogate, description=d), tmp_path, ["stepper.onnx"])["stepper"]
    steps = np.geomspace(1, 2e6, 2000).astype(int)
    state, parameters, inputs = (np.full((len(steps), n), 2.0) for n in (5, 2, 2))
    found = step(
        state=state, parameters=parameters, inputs=inputs, time=start + dt * steps[:, None]
    )
    expected = surrogate.stepper.step(state, parameters, inputs, inputs, steps)
    np.testing.assert_allclose(found, expected, 0, 1e-5)
