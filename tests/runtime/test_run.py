from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import podstep
from podstep.stepper import Scaling
from podstep.variables import Input, Parameter
from synthetic import KINDS, surrogate_of_kind

TOLERANCE = {"float32": 5e-6, "float64": 1e-13}
POWER = np.random.default_rng(1).uniform(0, 40, (20, 2))


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("kind", KINDS)
def test_batch_run_and_steps_all_follow_the_plain_definition(written, loaded, kind, precision):
    surrogate, model = written(kind, precision=precision)[0], loaded(kind, precision=precision)
    rng, stepper = np.random.default_rng(0), surrogate.stepper
    parameters = rng.uniform(1, 10, (3, len(model.parameters)))
    inputs = rng.uniform(0, 40, (3, 51, len(model.inputs)))
    expected = stepper.rollout(stepper.start(parameters), parameters, inputs)[..., : model.rank]
    close = {"rtol": 0, "atol": TOLERANCE[precision]}

    batch = model.rollout(parameters, inputs, steps=50)
    assert_allclose(batch.coefficients, expected, **close)
    run = model.rollout(parameters[1], inputs[1], steps=50)
    assert_allclose(run.coefficients, expected[1], **close)
    sim = model.start(parameters[2])
    for k in range(50):
        sim.step(inputs[2, k], next_inputs=inputs[2, k + 1])
        assert_allclose(sim.coefficients, expected[2, k + 1], **close)

    snapshots = surrogate.space.reference + expected @ surrogate.space.basis.T
    close["atol"] *= 10
    assert_allclose(batch.field(), snapshots, **close)
    assert_allclose(np.asarray(batch.outputs), snapshots[..., : len(model.outputs)], **close)
    assert_allclose(sim.field(), snapshots[2, -1], **close)
    assert_array_equal(run.times, 0.5 * np.arange(51))


@pytest.mark.parametrize(
    ("batch", "steps"), [pytest.param(1, 8300, marks=pytest.mark.slow), (1200, 20)]
)
def test_a_run_that_is_computed_in_pieces_has_no_seams(written, loaded, batch, steps):
    changes = {"precision": "float64", "schedule": 0}
    stepper, rng = written("everything", **changes)[0].stepper, np.random.default_rng(0)
    parameters, inputs = rng.uniform(1, 10, (batch, 2)), rng.uniform(0, 40, (batch, steps + 1, 2))
    found = loaded("everything", **changes).rollout(parameters, inputs).coefficients
    expected = stepper.rollout(stepper.start(parameters), parameters, inputs)
    assert_allclose(found, expected[..., :5], atol=1e-12)


def test_offsets_cost_float32_no_digits(model_of, loaded):
    plain = surrogate_of_kind("driven")
    stepper, offset = plain.stepper, 101325.3
    parameters = stepper.parameter_scaling
    shifted = replace(
        plain,
        stepper=replace(
            stepper,
            input_scaling=Scaling(np.full(2, offset + 20), np.full(2, 0.05), np.zeros(2, bool)),
            parameter_scaling=replace(parameters, centre=np.add(parameters.centre, [offset, 0])),
        ),
        description=replace(
            plain.description,
            inputs=tuple(Input(name, "Pa", offset, offset + 40) for name in "ab"),
            parameters=(Parameter("c", "", offset + 1, offset + 10), Parameter("d", "", 1, 10)),
        ),
    )
    model, expected = model_of(shifted), loaded().rollout([3.001, 4], POWER).coefficients
    run = model.rollout([offset + 3.001, 4], POWER + offset)
    assert_allclose(run.coefficients, expected, atol=2e-7)
    sim = model.start([offset + 3.001, 4])
    for row in POWER + offset:
        sim.step(row)
    assert_allclose(sim.coefficients, expected[-1], atol=1e-6)


def test_arguments_by_name_and_in_order_agree(loaded):
    model = loaded()
    expected = model.rollout([3, 4], POWER).coefficients
    table = np.rec.fromarrays(POWER.T[::-1], names=["u1", "u0"])
    for inputs in (POWER.tolist(), {"u1": POWER[:, 1], "u0": POWER[:, :1]}, table):
        assert_array_equal(model.rollout({"p1": 4, "p0": 3}, inputs).coefficients, expected)
    assert_array_equal(model.rollout([3, 4], POWER, steps=7).coefficients, expected[:8])
    assert_array_equal(model.rollout([3, 4], POWER, steps=0).coefficients, expected[:1])


def test_one_input_may_be_a_vector_a_column_or_a_row(loaded):
    model, signal = loaded(inputs=1, parameters=1), POWER[:, 0]
    runs = [model.rollout(3, u) for u in (signal, signal[:, None], signal[None], {"u0": signal})]
    assert runs[0].coefficients.shape == (21, 5)
    assert all(run.outputs == runs[0].outputs for run in runs)
    assert model.rollout(3, 5.0).outputs == model.rollout([3], np.full(50, 5.0)).outputs


def test_constant_inputs_last_for_the_horizon_or_the_steps(loaded):
    model = loaded()
    expected = model.rollout([3, 4], np.tile([5.0, 6.0], (50, 1))).outputs
    assert model.rollout([3, 4], [5, 6]).outputs == expected
    assert model.rollout([3, 4], [[5, 6]], steps=50).outputs == expected
    assert model.rollout([3, 4], {"u0": 5, "u1": np.full(50, 6)}).outputs == expected
    assert len(loaded("bare").rollout().times) == 51


def test_ramped_inputs_take_a_row_more(loaded):
    model = loaded("everything")
    assert len(model.rollout([3, 4], POWER).times) == 20
    with pytest.raises(podstep.PodstepError, match="20 steps need 21"):
        model.rollout([3, 4], POWER, steps=20)


def test_any_argument_may_carry_the_batch(loaded):
    model = loaded()
    one = model.rollout([3, 4], POWER)
    start = one.field(steps=0)
    for batch in (
        model.rollout({"p0": [9, 3], "p1": 4}, POWER),
        model.rollout([3, 4], [POWER / 2, POWER]),
        model.rollout([3, 4], {"u0": [POWER[:, 1], POWER[:, 0]], "u1": POWER[:, 1]}),
        model.rollout([3, 4], POWER, initial=[one.field(steps=9), start]),
        model.rollout([3, 4], POWER, coefficients=one.coefficients[[9, 0]]),
    ):
        assert batch.status.tolist() == [0, 0]
        assert_allclose(batch.outputs["y1"][1], one.outputs["y1"], atol=1e-5, rtol=0)
        assert np.abs(batch.outputs["y1"][0] - one.outputs["y1"]).max() > 1e-2
    assert model.rollout([[3, 4]], POWER).coefficients.shape == (1, 21, 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": None}, "Missing: 'p0', 'p1'"),
        ({"parameters": [1, 2, 3]}, r"shape \(3,\).*'p0', 'p1'"),
        ({"parameters": {"P0": 3, "p1": 4}}, "no parameter 'P0'. Did you mean 'p0'"),
        ({"parameters": {"p0": [3, 4], "p1": [3, 4, 5]}}, "have the shapes"),
        ({"parameters": [3, np.nan]}, "'p1' is nan"),
        ({"parameters": [3, 0]}, "'p1' is 0.*must be positive"),
        ({"parameters": [[3, 4], [3, -4]]}, "'p1' is -4.*must be positive"),
        ({"parameters": ["3", "4"]}, "real numbers"),
        ({"parameters": [3, 4j]}, "real numbers"),
        ({"parameters": np.empty((0, 2))}, "size 0"),
        ({"parameters": [[3, 4]] * 2, "inputs": [POWER] * 3}, "2 for the parameters and 3"),
        ({"parameters": [[3, 4]] * 20, "steps": 5}, r"ambiguous.*\(batch, 1, m\)"),
        ({"inputs": None}, "Missing: 'u0', 'u1'"),
        ({"inputs": POWER.T}, "transposed"),
        ({"inputs": POWER[:, 0]}, r"shape \(20,\)"),
        ({"inputs": POWER[:0]}, "no rows"),
        ({"inputs": [[1, 2], [3]]}, "regular array"),
        ({"inputs": {"u0": [1, 2], "u1": [1, 2, 3]}}, "same steps"),
        ({"inputs": [[1, 2], [1, 2], [np.inf, 2]]}, "'u0' is inf in row 2"),
        ({"inputs": np.ma.masked_equal([[1, 2], [1, 9]], 9)}, "'u1' is nan in row 1"),
        ({"steps": 21}, "20 rows, but 21 steps"),
        ({"steps": -1}, "whole number"),
        ({"steps": 2.5}, "whole number"),
        ({"inputs": [1, 2], "steps": 10**12}, "past the limit"),
        ({"initial": np.zeros(29)}, r"\(29,\).*\(30,\)"),
        ({"initial": np.full(30, np.nan)}, "not finite"),
        ({"coefficients": np.zeros(4)}, "rank is 5"),
        ({"initial": 293.0, "coefficients": np.zeros(5)}, "not both"),
    ],
)
def test_a_mistake_is_named(loaded, arguments, message):
    with pytest.raises(podstep.PodstepError, match=message):
        loaded().rollout(**{"parameters": [3, 4], "inputs": POWER, **arguments})


def test_a_table_for_one_input_is_not_guessed_at(loaded):
    with pytest.raises(podstep.PodstepError, match=r"inputs\[:, :, None\]"):
        loaded(inputs=1, parameters=1).rollout(3, POWER)


def test_outputs_are_a_mapping_that_names_a_wrong_key(loaded):
    outputs = loaded().rollout([3, 4], POWER).outputs
    assert list(outputs) == ["y0", "y1", "y2"]
    assert outputs.get("z") is None
    assert_array_equal(outputs["y2"], np.asarray(outputs)[:, 2])
    with pytest.raises(podstep.PodstepError, match="Did you mean 'y1'"):
        outputs["Y1"]


@pytest.mark.parametrize("steps", [None, 19, 20])
@pytest.mark.parametrize("inputs", [POWER, {"u0": POWER[:, :1], "u1": 0}], ids=["array", "named"])
def test_a_row_of_inputs_for_each_run_is_not_quietly_read_as_a_signal(loaded, inputs, steps):
    with pytest.warns(UserWarning, match=r"ambiguous.*\(batch, 1, m\)") as caught:
        loaded().rollout([[3, 4]] * 20, inputs, steps=steps)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_three_axes_say_whether_rows_are_steps_or_runs(loaded):
    model, parameters = loaded(), [[3, 4]] * 20
    for inputs, last_run in ((POWER[None], POWER), (POWER[:, None], POWER[-1])):
        batch = model.rollout(parameters, inputs, steps=20)
        alone = model.rollout([3, 4], last_run, steps=20)
        np.testing.assert_allclose(batch.coefficients[-1], alone.coefficients, atol=1e-5)


def test_the_field_cannot_be_changed_through_the_coefficients(loaded):
    run = loaded().rollout([3, 4], POWER)
    with pytest.raises(ValueError, match="read-only"):
        run.coefficients[:] = 0
    np.testing.assert_array_equal(run.outputs[np.int64(1)], run.outputs["y1"])
