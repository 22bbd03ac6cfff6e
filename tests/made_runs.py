"""Sources of runs made from arrays, and the snapshots that an ensemble stands for."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from podstep.variables import Field
from podstep_builder.runs.run import FullRun, Layout, Source


def mass_matrix(nodes, seed=0):
    """That of linear elements of random lengths on a line."""
    lengths = np.random.default_rng(seed).uniform(0.2, 1, nodes + 1) / nodes
    bands = [lengths[1:-1] / 6, (lengths[:-1] + lengths[1:]) / 3, lengths[1:-1] / 6]
    return sparse.csr_array(sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(nodes, nodes)))


def layout_of(*weights, mesh=None):
    """Fields u, v and w, each given by its matrix or, for uniform weights, by its size."""
    matrices = [sparse.eye_array(w, format="csr") if isinstance(w, int) else w for w in weights]
    edges = pairwise(accumulate((matrix.shape[0] for matrix in matrices), initial=0))
    fields = tuple(Field(name, "", *edge) for name, edge in zip("uvw", edges, strict=False))
    return Layout(fields, tuple(matrices), "mass matrix", mesh)


@dataclass(frozen=True)
class GivenCase:
    run: FullRun
    role: str | None = None

    @property
    def name(self):
        return self.run.name

    def key(self):
        return None

    def load(self):
        return self.run


def run_of(snapshots, name="run", layout=None, times=None, inputs=None):
    count, entries = snapshots.shape
    return FullRun(
        name,
        layout or layout_of(entries),
        np.zeros(0),
        np.arange(count, dtype=float) if times is None else np.asarray(times, dtype=float),
        np.zeros((count, 0)) if inputs is None else inputs,
        snapshots,
    )


def source_of(runs, layout=None, inputs=()):
    """From runs, or from their snapshots alone."""
    runs = [
        r if isinstance(r, FullRun) else run_of(r, f"run {i}", layout) for i, r in enumerate(runs)
    ]
    return Source("made", (), inputs, [GivenCase(run) for run in runs])


def pulse(speed, nodes=120, times=30):
    """A bump that drifts and spreads, from the same start at any speed."""
    t = np.linspace(0, 1, times)[:, None] if isinstance(times, int) else times[:, None]
    width = 0.02 + 0.03 * t
    return np.exp(-((np.linspace(0, 1, nodes) - 0.3 - speed * t) ** 2) / width) * (0.02 / width)


def snapshots_of(ensemble, run):
    parts = zip(ensemble.frames, ensemble.parts, strict=True)
    return ensemble.origin + np.hstack(
        [run.coordinates[:, part] @ frame.T for frame, part in parts]
    )
