from dataclasses import replace

import pytest

from equations import continuous_surrogate
from fmu_host import Built
from synthetic import surrogate_of_kind, with_extremes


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


@pytest.fixture(scope="session")
def continuous(version, tmp_path_factory):
    """Stiff and nonlinear, in a bundle that has float32 and counts in minutes."""
    surrogate = with_extremes(
        continuous_surrogate("cubic", stiffness=300.0, scheme=(2, 1), nodes=14)
    )
    surrogate = replace(surrogate, description=replace(surrogate.description, time_unit="min"))
    built = Built(surrogate, tmp_path_factory.mktemp("exchange"), version)
    built.surrogate = surrogate
    return built
