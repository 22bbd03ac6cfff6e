import os

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# Tests run side by side, where threaded linear algebra only gets in its own way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of files written by real solvers, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PODSTEP_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("no folder of real solvers' files: set PODSTEP_TEST_DATA")
    return folder
