"""Model Exchange, in which the host integrates the equations."""

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

from equations import continuous_surrogate, solved
from fmu_host import unpacked

pytestmark = pytest.mark.slow

PARAMETERS = {"p0": 3.0, "p1": 7.0}


def instance(continuous, **values):
    fmu = fmpy.instantiate_fmu(str(continuous.folder), continuous.description, "ModelExchange")
    fmu.enterInitializationMode()
    for name, value in values.items():
        (fmu.setReal if continuous.version == 2 else fmu.setFloat64)(
            references(continuous, name), [value]
        )
    fmu.exitInitializationMode()
    return fmu


def references(continuous, *names):
    variables = continuous.description.modelVariables
    return [v.valueReference for n in names for v in variables if v.name.partition("[")[0] == n]


def test_a_stiff_solver_follows_the_equations_and_is_told_of_a_doubt(continuous, capsys):
    assert validate_fmu(str(continuous.zipped())) == []
    inputs = np.array([[30.0, 5.0], [45.0, 5.0], [10.0, 20.0], [10.0, 20.0]])
    table = np.rec.fromarrays(
        [[0, 90, 90, 180, 180, 270], *np.repeat(inputs[:3], 2, axis=0).T], names="time,u0,u1"
    )
    result = fmpy.simulate_fmu(
        str(continuous.zipped()),
        fmi_type="ModelExchange",
        stop_time=270,
        output_interval=45,
        start_values=PARAMETERS,
        input=table.astype([(name, float) for name in table.dtype.names]),
        relative_tolerance=1e-9,
        record_events=False,
    )
    stepper, parameters = continuous.surrogate.stepper, np.array([3.0, 7.0])
    states = solved(stepper, stepper.start(parameters), parameters, inputs, 3.0 * np.arange(4))
    rows = result[np.searchsorted(result["time"], [0, 90, 180, 270])]
    np.testing.assert_allclose(
        rows["hot spot"], continuous.surrogate.readout(states)[:, 0], 0, 1e-6
    )
    middles = result[np.searchsorted(result["time"], [45, 135, 225])]
    assert middles["trust_status"].tolist() == [0, 2, 0]
    assert capsys.readouterr().out.count("The input 'u0' is 45 W") == 1


def test_directional_derivatives_agree_with_differences_of_what_the_host_reads(continuous):
    fmu, two = instance(continuous, **PARAMETERS, u0=30.0, u1=5.0), continuous.version == 2
    knowns = references(continuous, "u1", "state_2", "u0")
    unknowns = references(continuous, "hot spot", "state_derivative", "y1")
    at, seed = np.random.default_rng(0).normal(size=(2, 7))

    def read(values):
        (fmu.setReal if two else fmu.setFloat64)(knowns, values.tolist())
        return np.array(fmu.getReal(unknowns) if two else fmu.getFloat64(unknowns, 7))

    expected = (read(at + 1e-5 * seed) - read(at - 1e-5 * seed)) / 2e-5
    read(at)
    size = {} if two else {"nSensitivity": 7}
    found = fmu.getDirectionalDerivative(unknowns, knowns, seed.tolist(), **size)
    np.testing.assert_allclose(found, expected, 1e-6, 1e-8)
    with pytest.raises(fmpy.fmi1.FMICallException):
        fmu.getDirectionalDerivative(unknowns[:1], references(continuous, "p0"), [1.0])


def test_the_same_fmu_steps_itself(continuous):
    host = continuous.started(**PARAMETERS)
    host.step(60, u0=30, u1=5)
    run = continuous.model.rollout([3, 7], [30, 5], steps=2)
    assert host["hot spot"] == pytest.approx(run.outputs["hot spot"][-1], abs=1e-4)
    np.testing.assert_array_equal(host["state_2"], host["coefficients"])


def test_float32_is_for_co_simulation_only(tmp_path, version):
    unpacked(continuous_surrogate(), tmp_path, version, precision="float32")
    assert fmpy.read_model_description(tmp_path).modelExchange is None
