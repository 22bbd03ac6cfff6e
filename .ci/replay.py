"""Replay a bundle, and check that this environment has nothing of the builder's."""

import sys
from importlib.util import find_spec

import numpy as np

import podstep

assert not [name for name in ("torch", "scipy", "onnx", "typer") if find_spec(name)]
assert podstep.__file__.startswith(sys.prefix)

model = podstep.load(sys.argv[1])
model.self_test()
parameters = [(p.minimum + p.maximum) / 2 for p in model.parameters]
inputs = [(u.minimum + u.maximum) / 2 for u in model.inputs]

run = model.rollout(parameters, inputs=np.tile(inputs, (20, 1)) if inputs else None, steps=20)
sim = model.start(parameters)
for _ in range(20):
    sim.step(inputs or None)
change = np.abs(run.field()[-1] - run.field()[0]).max()
assert change > 0
assert np.abs(sim.field() - run.field()[-1]).max() < 1e-4 * change
assert model.accuracy.mean < 1e-2
print(f"Replayed {sys.argv[1]} with numpy and onnxruntime alone.")
