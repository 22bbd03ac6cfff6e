"""A stand-in for a test rig: a frame of three storeys, with a shaker on the first.

Only the first and the top storey have a probe, each with noise, and the amplifier is 40 ms late.
`python rig.py` logs two minutes of random forces to `rig.csv`.
"""

from collections import deque

import numpy as np
from scipy.signal import cont2discrete

DT = 0.02  # s
MASS, STIFFNESS = 5.0, 2000.0  # kg and N/m, of each storey
NOISE = 0.01  # mm


class Rig:
    def __init__(self, seed=0):
        springs = STIFFNESS / MASS * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
        rates = np.block(
            [[np.zeros((3, 3)), np.eye(3)], [-springs, -0.3 * np.eye(3) - 1e-3 * springs]]
        )
        probes = 1e3 * np.eye(6)[[0, 2]]
        self.A, self.B, self.C, *_ = cont2discrete((rates, np.eye(6)[:, 3:4] / MASS, probes, 0), DT)
        self.state, self.waiting, self.rng = (
            np.zeros(6),
            deque([0.0, 0.0]),
            np.random.default_rng(seed),
        )

    def read(self):
        """Return the two probes, in mm."""
        return self.C @ self.state + self.rng.normal(0, NOISE, 2)

    def push(self, force):
        """Hold this force, in N, for one sample."""
        self.waiting.append(force)
        self.state = self.A @ self.state + self.B[:, 0] * self.waiting.popleft()


if __name__ == "__main__":
    rig, rng, rows = Rig(), np.random.default_rng(1), []
    forces = np.repeat(rng.uniform(-10, 10, 6000).round(2), rng.integers(1, 12, 6000))[:6000]
    for k, force in enumerate(forces):
        rows.append([k * DT, force, *rig.read()])
        rig.push(force)
    header = "time [s],force [N],first [mm],top [mm]"
    np.savetxt("rig.csv", rows, ["%.2f", "%.2f", "%.4f", "%.4f"], ",", header=header, comments="")
