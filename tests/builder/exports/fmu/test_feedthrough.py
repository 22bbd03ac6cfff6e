import numpy as np
from fmpy.validation import validate_fmu

from fmu_host import Built
from hidden_models import hidden_surrogate


def test_outputs_follow_the_input_that_they_are_declared_to_depend_on(version, tmp_path):
    built = Built(hidden_surrogate(), tmp_path, version)
    assert validate_fmu(str(built.zipped())) == []
    declared = {
        x.variable.name: [v.name for v in x.dependencies] for x in built.description.outputs
    }
    assert declared == {"y0": ["u1"], "y1": ["u1"], "y2": ["u1"], "trust_status": []}

    inputs = np.random.default_rng(0).uniform(0, 40, (9, 2))
    run, host = built.model.rollout([3, 7], inputs, steps=8), built.started(p0=3, p1=7)
    for row, output, field in zip(inputs, run.outputs["y0"], run.field(), strict=True):
        host.set(u0=row[0], u1=row[1])
        np.testing.assert_allclose(host["temperature"], field, 3e-7)
        np.testing.assert_allclose(host["y0"], output, 3e-7)
        host.step(0.5)
