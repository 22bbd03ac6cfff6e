import pytest

from fmu_host import Built
from synthetic import surrogate_of_kind


@pytest.fixture(scope="session", params=[2, 3], ids=["fmi2", "fmi3"])
def version(request):
    return request.param


@pytest.fixture(scope="session")
def driven(version, tmp_path_factory):
    """Steps by 0.5 s, with two parameters, two held inputs and a field too large to list."""
    surrogate = surrogate_of_kind("driven", nodes=2100, rank=3)
    return Built(surrogate, tmp_path_factory.mktemp("driven"), version)


@pytest.fixture(scope="session")
def clocked(version, tmp_path_factory):
    """In float64, with memory, a clock that is trusted for 50 steps, and a linear input u1."""
    surrogate = surrogate_of_kind("everything", precision="float64")
    return Built(surrogate, tmp_path_factory.mktemp("clocked"), version)
