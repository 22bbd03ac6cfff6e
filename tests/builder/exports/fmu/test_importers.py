"""Importers that owe nothing to FMPy, in a run whose parameter and input are outside training."""

import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")]

VALUES = {"p0": 10.5, "p1": 7.0, "u0": 45.0, "u1": 5.0}
STEPS = 30


def in_libcosim(built, dt):
    pytest.importorskip("libcosimpy")
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimObserver import CosimObserver
    from libcosimpy.CosimSlave import CosimLocalSlave

    references = {v.name: v.valueReference for v in built.description.modelVariables}
    execution, observer = CosimExecution.from_step_size(dt * 1e9), CosimObserver.create_last_value()
    slave = CosimLocalSlave(str(built.zipped()), "model")
    index = execution.add_local_slave(slave)
    execution.add_observer(observer)
    for name, value in VALUES.items():
        assert execution.real_initial_value(index, references[name], value)
    for _ in range(STEPS):
        assert execution.step()
        [y1] = observer.last_real_values(index, [references["y1"]])
        yield y1, *observer.last_integer_values(index, [references["trust_status"]])


def in_ecos(built, dt):
    ecospy = pytest.importorskip("ecospy")
    with ecospy.EcosSimulationStructure() as structure:
        structure.add_model("model", str(built.zipped()))
        structure.add_parameter_set("given", {f"model::{k}": v for k, v in VALUES.items()})
        with ecospy.EcosSimulation(structure=structure, step_size=dt) as simulation:
            simulation.init(parameter_set="given")
            for _ in range(STEPS):
                simulation.step()
                yield (
                    simulation.get_real("model::y1"),
                    simulation.get_integer("model::trust_status"),
                )
            simulation.terminate()


@pytest.mark.parametrize(("kind", "dt"), [("driven", 0.5), ("continuous", 30.0)])
def test_the_run_goes_on_to_its_end_with_the_values_as_given(request, version, kind, dt):
    built = request.getfixturevalue(kind)
    expected = built.model.rollout([10.5, 7], [45, 5], steps=STEPS).outputs["y1"]
    # libcosim reads no FMI 3.
    for importer in (in_ecos, in_libcosim)[: 4 - version]:
        found, statuses = np.transpose(list(importer(built, dt)))
        np.testing.assert_allclose(found, expected[1:], 5e-7)
        assert set(statuses) == {3}
