"""Replay a bundle with numpy and onnxruntime alone, as an old edge device would.

Usage: python replay.py BUNDLE. It checks itself on the bundle's self-test, then prints the
outputs of a whole run in which the first input sweeps its range and all else is at mid-range.
"""

import json
import os
import sys
import zipfile

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import numpy as np
import onnxruntime

bundle = zipfile.ZipFile(sys.argv[1])
manifest = json.loads(bundle.read("manifest.json"))
if manifest["format_version"] not in (1, 2):
    sys.exit("This script reads formats 1 and 2.")


def array(name):
    return np.load(bundle.open(f"{name}.npy"))


def graph(name):
    session = onnxruntime.InferenceSession(bundle.read(name), providers=["CPUExecutionProvider"])
    return lambda **feed: session.run(None, {p.name: feed[p.name] for p in session.get_inputs()})[0]


start, step = graph("start.onnx"), graph("stepper.onnx")


def replay(parameters, inputs):
    """Return the states, for inputs that have a row for each time."""
    p, u = (np.asarray(x, manifest["precision"]) for x in ([parameters], inputs[:, None]))
    states = [start(parameters=p)]
    for k in range(len(u) - 1):
        time = np.array([[manifest["start_time"] + k * manifest["dt"]]], "float64")
        states.append(
            step(state=states[k], parameters=p, inputs=u[k], next_inputs=u[k + 1], time=time)
        )
    return np.concatenate(states)


def middle(variables):
    return [(v["minimum"] + v["maximum"]) / 2 for v in variables]


expected = array("self_test/states")
error = np.abs(replay(array("self_test/parameters"), array("self_test/inputs")) - expected).max()
if not error <= manifest["self_test_tolerance"] * np.abs(expected).max():
    sys.exit(f"The self-test failed: a state is off by {error:.3g}.")
print(f"The self-test passed on onnxruntime {onnxruntime.__version__}.", file=sys.stderr)

rows = manifest["horizon"] + 1
inputs = np.tile(middle(manifest["inputs"]), (rows, 1))
for first in manifest["inputs"][:1]:
    inputs[:, 0] = np.linspace(first["minimum"], first["maximum"], rows)
coefficients = replay(middle(manifest["parameters"]), inputs)[:, : manifest["rank"]]
outputs = array("outputs/offset") + coefficients @ array("outputs/matrix").T
times = manifest["start_time"] + manifest["dt"] * np.arange(rows)
np.savetxt(sys.stdout, np.column_stack([times, outputs]), fmt="%.15g", delimiter=",")
