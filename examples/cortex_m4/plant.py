"""Record the finite-element plate as the firmware's thermometers would see it."""

import numpy as np
import skfem

from podstep_builder.problems import plate

rng = np.random.default_rng(0)
step = plate.stepper({"conductivity": 30, "film": 20}, dt=1.0)
probes = skfem.Basis(plate.mesh(), skfem.ElementTriP1()).probes(
    np.transpose([(0.05, 0.05), *plate.HEATERS])
)
areas = plate.mass() @ np.ones(plate.mesh().nvertices)

temperature = np.full(len(areas), plate.AMBIENT)
for _ in range(40):  # The plate is already warm when the firmware starts.
    temperature = step(temperature, np.array([25.0, 15.0]))

samples, means = [], []
for powers in np.repeat(rng.uniform(0, 40, (5, 2)), 20, axis=0):
    temperature = step(step(temperature, powers), powers)
    samples.append([*powers, *rng.normal(probes @ temperature, 0.2), np.nan])
    means.append(np.average(temperature, weights=areas))
np.array(samples, "<f4").tofile("build/samples.bin")
np.savetxt("build/true_means.txt", means)
