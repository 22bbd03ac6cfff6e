"""What a user may name as the source of runs, and what is said of the rest."""

import numpy as np
import pytest

import rod
from podstep import PodstepError
from podstep_builder.pipeline.sources import open_origin
from podstep_builder.runs.readers import describe

RUNS = rod.runs(3)
STUDY = """
[solver]
function = "solver.py:solve"
[time]
step = 1
steps = 2
[parameters]
k = { range = [1, 2] }
"""


def test_a_folder_with_a_study_of_any_name_is_that_study(tmp_path):
    (tmp_path / "solver.py").write_text(
        "def solve(parameters, times):\n    return [{'T': t, 'p': -t} for t in times]"
    )
    (tmp_path / "case.toml").write_text(STUDY)
    (tmp_path / "pyproject.toml").write_text("[project]")
    np.save(tmp_path / "weights.npy", np.arange(9.0))
    found = describe(open_origin(tmp_path, ["t"], {}).source)
    assert [field["name"] for field in found["fields"]] == ["T"]
    assert (found["parameters"][0]["minimum"], found["parameters"][0]["maximum"]) == (1, 2)
    (tmp_path / "other.toml").write_text(STUDY)
    with pytest.raises(PodstepError, match="several studies"):
        open_origin(tmp_path, (), {})


def test_arrays_take_their_mesh_and_mass_as_arrays():
    arrays = {"T": RUNS["snapshots"], "times": RUNS["times"], "parameters": RUNS["parameters"]}
    beside = {"mesh": rod.POINTS, "mass": 2 * np.eye(25)}
    run = open_origin(arrays, (), beside).source.cases[2].load()
    assert ([f.name for f in run.layout.fields], run.times[-1], *run.parameters) == (["T"], 2, 2)
    assert (run.layout.mesh.points.shape, run.layout.weights[0].sum()) == ((25, 1), 50)


@pytest.mark.parametrize(
    ("origin", "data", "message"),
    [
        (RUNS, {"parameter": [1]}, "Did you mean `parameters`"),
        (RUNS, {"mesh": "none.msh"}, "none.msh does not exist"),
        ("runs.npz", {"parameters": [1]}, "goes with arrays"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused(origin, data, message):
    with pytest.raises(PodstepError, match=message):
        open_origin(origin, (), data)
