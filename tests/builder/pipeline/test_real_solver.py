"""From the command line to a replay that has only numpy and onnxruntime, on MOOSE's results."""

import json
import subprocess
import sys

import pytest

# Nothing else can be imported here. `.ci/installs` does the same in a real bare environment.
REPLAY = """
import json, sys

class OnlyTheRuntime:
    def find_spec(self, name, path=None, target=None):
        allowed = {*sys.stdlib_module_names, "numpy", "onnxruntime", "podstep"}
        if name.partition(".")[0] not in allowed and not name.startswith("_sysconfigdata"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, OnlyTheRuntime())
import podstep

model = podstep.load(sys.argv[1])
peaks = []
for conductivity in (288, 384, 480):
    sim = model.start([conductivity])
    for _ in range(60):
        sim.step()
    peaks.append([sim.field().max(), model.rollout([conductivity]).field()[-1].max()])
print(json.dumps(peaks))
"""


@pytest.mark.slow
def test_three_runs_of_a_real_solver_replay_their_peak_temperatures(real_data, tmp_path):
    data = real_data / "moose_plate" / "temperature.npz"
    command = [sys.executable, "-m", "podstep_builder.cli", "build", data]
    subprocess.run(command, cwd=tmp_path, check=True)
    bundle = tmp_path / "artifacts" / "temperature" / "model.podstep"
    peaks = json.loads(subprocess.check_output([sys.executable, "-c", REPLAY, bundle]))
    for (stepped, rolled), solved in zip(peaks, (196.969, 154.113, 128.152), strict=True):
        assert stepped == pytest.approx(solved, rel=0.02)
        assert rolled == pytest.approx(solved, rel=0.02)
