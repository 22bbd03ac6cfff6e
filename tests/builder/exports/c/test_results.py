"""The generated C against the plain definition in float64, and against onnxruntime."""

import platform
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from compiled import Compiled, random_runs
from podstep.engines.sessions import open_session
from podstep.program import Program, concatenate, port
from podstep.program.operations import FUNCTIONS, Wave
from podstep.stepper import Scaling
from podstep.surrogate import Weights
from podstep.variables import Input, Parameter
from podstep_builder.exports.c.compiler import zig_compiler
from synthetic import KINDS, random_surrogate, surrogate_of_kind

NATIVE = "-O3 -march=native" if platform.machine() == "x86_64" else "-O3"
PLAIN = "-O1 -DPODSTEP_PLAIN"
slow = pytest.mark.slow


def check_against_definition(c):
    """Eleven runs fill some groups of lanes and leave one part empty."""
    surrogate, stepper = c.surrogate, c.surrogate.stepper
    parameters, inputs = random_runs(surrogate, 11)
    expected = stepper.rollout(stepper.start(parameters), parameters, inputs)
    outputs = surrogate.readout(expected[..., : stepper.rank])
    precision = 3e-6 if c.real == "f4" else 1e-14
    tolerance = precision * abs(expected).max()

    assert c("self_test") == 0
    overall, statuses, states, found = c.rollout(parameters, inputs)
    assert overall == 0 and not statuses.any()
    np.testing.assert_allclose(states, expected, rtol=0, atol=tolerance)
    np.testing.assert_allclose(found, outputs, rtol=precision)

    sim, rows = c.sim(parameters[0].tolist()), inputs[0].tolist()
    for k in range(50):
        assert c("step_ramp", sim, rows[k], rows[k + 1]) == 0
        np.testing.assert_allclose(sim["state"], expected[0, k + 1], rtol=0, atol=tolerance)
    c("outputs", sim, found[1, 0])
    np.testing.assert_allclose(found[1, 0], outputs[0, -1], rtol=precision)
    assert c("time", sim) == 25.0


@pytest.mark.parametrize(
    "build",
    [
        *((kind,) for kind in KINDS),
        ("everything", PLAIN),
        ("paper", PLAIN),
        ("everything", NATIVE),
        ("everything", "-O1", "float64"),
        pytest.param(("paper", NATIVE), marks=slow),
        pytest.param(("paper", NATIVE, "float64"), marks=slow),
        pytest.param(("bare", "-O2"), marks=slow),
        pytest.param(("driven", "-O0"), marks=slow),
        pytest.param(("everything", "-Os", "float64"), marks=slow),
    ],
    ids=" ".join,
)
def test_agrees_with_the_definition(compiled, build):
    check_against_definition(compiled(*build))


@slow
@pytest.mark.parametrize("kind, precision", [("everything", None), ("paper", "float64")])
def test_clang_agrees_with_the_definition(tmp_path, kind, precision):
    clang = zig_compiler() or pytest.skip("ziglang is not installed")
    surrogate = surrogate_of_kind(kind)
    check_against_definition(Compiled(surrogate, tmp_path, ["-O2"], clang, precision=precision))


@slow
@pytest.mark.parametrize(
    "shape",
    [
        {"rank": 1, "parameters": 1, "inputs": 1, "outputs": 1, "hidden": (1,), "degree": 0},
        {"rank": 37, "nodes": 90, "outputs": 41, "hidden": (75, 13)},
        {"rank": 90, "nodes": 90, "hidden": ()},
        {"parameters": 0, "inputs": 0, "frequencies": (0.01,), "memory": 5},
    ],
    ids=["least", "wide", "too large for lanes", "clock alone"],
)
def test_any_size_agrees_with_the_definition(tmp_path, shape):
    check_against_definition(Compiled(random_surrogate(**shape), tmp_path, ["-O2"]))


def test_negative_logarithmic_parameters_and_large_offsets_keep_their_digits(tmp_path):
    surrogate = random_surrogate(inputs=1)
    centres, gains = np.array([101325.3, np.log(1e-20)]), np.array([1.0, 1 / np.log(2)])
    stepper = replace(
        surrogate.stepper,
        parameter_scaling=Scaling(centres, gains, np.array([False, True])),
        input_scaling=Scaling(centres[:1], gains[:1], np.array([False])),
    )
    description = replace(
        surrogate.description,
        parameters=(Parameter("p", "", 101324.3, 101326.3), Parameter("q", "", -2e-20, -5e-21)),
        inputs=(Input("u", "", 101324.3, 101326.3),),
    )
    c = Compiled(
        replace(surrogate, stepper=stepper, description=description), tmp_path, PLAIN.split()
    )
    parameters, inputs = random_runs(c.surrogate, 3)
    expected = stepper.rollout(stepper.start(parameters), parameters, inputs)
    np.testing.assert_allclose(c.rollout(parameters, inputs)[2], expected, rtol=0, atol=3e-6)
    assert c("self_test") == 0
    assert c("start", c.sim(), [101325.0, 1e-20]) == -1


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_onnxruntime(compiled, kind):
    c = compiled(kind)
    session = open_session(c.bundle.graphs["stepper.onnx"])
    parameters, inputs = random_runs(c.surrogate, 3, steps=200)
    states = c.rollout(parameters, inputs)[2]
    state = states[:, 0]
    for k in range(200):
        ports = {"state": state, "parameters": parameters, "inputs": inputs[:, k]}
        ports = {n: v.astype("f4") for n, v in (ports | {"next_inputs": inputs[:, k + 1]}).items()}
        ports["time"] = np.full((3, 1), 0.5 * k)
        (state,) = session.run(None, {p.name: ports[p.name] for p in session.get_inputs()})
        assert abs(state - states[:, k + 1]).max() < 1e-5 * abs(states).max()


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("activation", ["tanh", "elu"])
def test_the_activation_is_good_to_a_few_last_places(tmp_path, activation, precision):
    """The second entry of the state starts at zero, and gains the activation of the first."""
    surrogate, state = surrogate_of_kind("bare", rank=2, precision=precision), port("state", 2)
    moved = concatenate([state[:1], state[:1].map(activation)])
    program = Program.of({**surrogate.stepper.program.results, "next_state": moved.operation})
    stepper = replace(surrogate.stepper, program=program)
    c = Compiled(replace(surrogate, stepper=stepper), tmp_path, field=False)
    sizes = np.concatenate([np.linspace(0, 40, 8001), np.geomspace(1e-30, 1e30, 500)])
    initial = np.outer([*sizes, *-sizes], [1, 0]).astype(precision)
    states = c.rollout(np.zeros((len(initial), 0)), np.zeros((len(initial), 2, 0)), initial)[2]
    expected = FUNCTIONS[activation](initial[:, 0].astype("f8"))
    np.testing.assert_allclose(states[:, 1, 1], expected, rtol=5 * np.finfo(precision).eps)


@pytest.mark.parametrize("steps", [10_000_003, 2**40 + 1])
def test_the_clock_stays_in_phase(compiled, steps):
    c, parameters, inputs = compiled("everything"), np.array([3.0, 4.0]), np.array([10.0, 20.0])
    stepper, sim = c.surrogate.stepper, c.sim(parameters.tolist())
    values = stepper.program.evaluate({"step": np.zeros(1)})
    (wave,) = (x for x in values if isinstance(x, Wave))
    turns = np.array([float(Fraction(f) * steps % 1) for f in wave.frequencies])
    exact = {wave: np.sin(2 * np.pi * (turns + wave.phases))}
    ports = stepper.ports(inputs, inputs, steps) | {"state": sim["state"].astype("f8")}
    ports["parameters"] = stepper.parameter_scaling(parameters)
    step = stepper.step_program
    expected = step.after(exact).update(exact, ports)[step.results["next_state"]]
    sim["steps"] = steps
    assert c("step", sim, inputs.tolist()) == 4
    np.testing.assert_allclose(sim["state"], expected, rtol=0, atol=2e-7)


def test_new_parameters_keep_the_state_and_the_time(compiled):
    c = compiled("driven")
    stepper, sim, inputs = c.surrogate.stepper, c.sim([2.0, 3.0]), np.array([5.0, 6.0])
    c("step", sim, inputs.tolist())
    expected = stepper.step(sim["state"].astype("f8"), np.array([9.0, 8.0]), inputs, inputs, 1)
    assert c("set_parameters", sim, [9.0, 8.0]) == 0
    assert c("step", sim, inputs.tolist()) == 0
    np.testing.assert_allclose(sim["state"], expected, rtol=0, atol=2e-7)
    assert sim["steps"] == 2


def test_the_field_whole_and_in_part(compiled):
    c = compiled("everything")
    sim, space, field = c.sim([2.0, 3.0]), c.surrogate.space, np.zeros(30, "f4")
    expected = space.reference + space.basis @ sim["state"][:5]
    c("field", sim, field)
    np.testing.assert_allclose(field, expected, rtol=2e-7)
    field[:] = 0
    assert c("field_part", sim, 7, 13, field) == 0
    np.testing.assert_allclose(field, [*expected[7:20], *[0] * 17], rtol=2e-7)
    for first, count in [(30, 1), (31, 0), (1, 2**64 - 1)]:
        assert c("field_part", sim, first, count, field) == -4


@pytest.mark.parametrize("mass_matrix", [False, True])
def test_starts_from_the_projection_of_a_field(compiled, tmp_path, mass_matrix):
    surrogate = surrogate_of_kind("everything")
    space, mass = surrogate.space, sparse.diags_array(surrogate.space.weights.values)
    if mass_matrix:
        mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30)).tocsr() / 180
        weights = Weights(mass.data, mass.indices.astype("i8"), mass.indptr.astype("i8"))
        surrogate = replace(surrogate, space=replace(space, weights=weights))
    c = Compiled(surrogate, tmp_path, ["-O0"]) if mass_matrix else compiled("everything")
    field, sim = space.reference + np.sin(np.arange(30)), c.sim()
    assert c("start_from_field", sim, [2.0, 3.0], field.tolist()) == 0
    coefficients = space.basis.T @ (mass @ (field - space.reference))
    expected = surrogate.stepper.start(np.array([2.0, 3.0]), coefficients)
    np.testing.assert_allclose(sim["state"], expected, rtol=0, atol=3e-5)
