import numpy as np
import pytest

from podstep import PodstepError
from podstep_builder.runs.run import Variable
from podstep_builder.runs.source import study_source
from studies import write_study

DATA = """
[data]
file = "runs.npz"
[parameters.Rate]
unit = "1/s"
scale = "log"
[inputs.ramp]
interpolation = "linear"
[fields.u]
unit = "K"
"""


@pytest.fixture
def inputs(tmp_path):
    rng = np.random.default_rng(0)
    inputs = rng.random((2, 5, 2))
    np.savez(
        tmp_path / "runs.npz",
        snapshots=rng.random((2, 5, 7)),
        parameters=[[1], [10]],
        parameter_names=["rate"],
        inputs=inputs,
        input_names=["switch", "ramp"],
    )
    return inputs


def test_a_study_describes_the_variables_of_its_data(tmp_path, inputs):
    source = study_source(write_study(tmp_path, DATA))
    assert source.parameters == (Variable("rate", "1/s", scale="log"),)
    assert [variable.interpolation for variable in source.inputs] == ["hold", "linear"]
    run = source.cases[1].load()
    np.testing.assert_array_equal(run.inputs[:, 1], inputs[1, :, 1])
    assert run.layout.fields[0].unit == "K"


def test_a_variable_that_the_data_lacks_is_refused(tmp_path, inputs):
    with pytest.raises(PodstepError, match="Did you mean `ramp`"):
        study_source(write_study(tmp_path, DATA.replace("ramp", "rmap")))
