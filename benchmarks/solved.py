"""Whole runs of the built-in examples, solved once and kept, and the two measures of error."""

import hashlib
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from problems import fresh_cases
from scipy import sparse

from podstep_builder.atomic import write_bytes
from podstep_builder.problems import example_study
from podstep_builder.runs.source import study_source

FOLDER = Path(__file__).parents[1] / "artifacts" / "benchmarks"


@dataclass(frozen=True, eq=False)
class Runs:
    """Each array but the times has a first axis of runs."""

    parameters: np.ndarray
    inputs: np.ndarray
    snapshots: np.ndarray
    times: np.ndarray
    mass: sparse.csr_array | None
    """None in orthonormal coordinates."""

    def norms(self, snapshots):
        """Return the L2 norm of each snapshot."""
        rows = snapshots.reshape(-1, snapshots.shape[-1])
        squares = np.einsum("ij,ji->i", rows, rows.T if self.mass is None else self.mass @ rows.T)
        return np.sqrt(squares).reshape(snapshots.shape[:-1])

    def errors_in_time(self, predicted):
        """Return the paper's relative L2 error (runs, times), at each time after the first."""
        true = self.snapshots[:, 1:]
        return self.norms(predicted[:, 1:] - true) / self.norms(true)

    def errors_of_runs(self, predicted):
        """Return podstep's error of each run, relative to its deviation from the initial state."""
        missed = self.norms(predicted - self.snapshots)
        size = self.norms(self.snapshots - self.snapshots[:, :1])
        return np.linalg.norm(missed, axis=1) / np.linalg.norm(size, axis=1)


def solved(name, role):
    """Return the example's own "train" or "validation" runs, or the "fresh" test runs."""
    if role == "fresh":
        cases = fresh_cases(name)
    else:
        cases = [case for case in study_source(example_study(name)).cases if case.role == role]
    key = hashlib.sha256("".join(case.key() for case in cases).encode()).hexdigest()[:16]
    path = FOLDER / "runs" / f"{name}-{role}-{key}.npz"
    if not path.exists():
        runs = [case.load() for case in cases]
        mass, buffer = runs[0].layout.weights[0], io.BytesIO()
        np.savez(
            buffer,
            parameters=[run.parameters for run in runs],
            inputs=[run.inputs for run in runs],
            snapshots=[run.snapshots for run in runs],
            times=runs[0].times,
            data=mass.data,
            indices=mass.indices,
            indptr=mass.indptr,
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, buffer.getvalue())
    with np.load(path) as saved:
        mass = sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]))
        return Runs(saved["parameters"], saved["inputs"], saved["snapshots"], saved["times"], mass)
