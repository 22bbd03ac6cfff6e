"""Every later version must replay this bundle. Never write its files again.

The expected snapshots come from the plain definition of the stepper, in float64.
"""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import podstep

FOLDER = Path(__file__).parent / "format_1"


def test_a_format_1_bundle_gives_its_recorded_results():
    model = podstep.load(FOLDER / "model.podstep")
    parameters, inputs, snapshots = json.loads((FOLDER / "expected.json").read_text()).values()
    close = {"rtol": 0, "atol": 1e-5}
    assert model.self_test()
    assert (model.rank, model.dt, model.accuracy.max) == (3, 0.5, 3e-4)
    assert [(v.name, v.unit, v.maximum) for v in model.inputs] == [("u0", "W", 40), ("u1", "W", 40)]

    run = model.rollout(parameters, inputs, strict=True)
    assert_allclose(run.field("temperature"), snapshots, **close)
    assert_allclose(run.outputs["y1"], np.array(snapshots)[:, 1], **close)
    batch = model.rollout(parameters, [inputs] * 2, initial=snapshots[0])
    assert_allclose(batch.field(), [snapshots] * 2, **close)
    sim = model.start(parameters)
    for k in range(len(inputs) - 1):
        sim.step(inputs[k], next_inputs=inputs[k + 1])
        assert_allclose(sim.field(), snapshots[k + 1], **close)
