from functools import cache

import pytest

import podstep
from podstep_builder.bundle import write_bundle
from synthetic import surrogate_of_kind


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Return a function from a kind of surrogate to it and its bundle, which must stay as it is."""

    @cache
    def write(kind="driven", **changes):
        surrogate = surrogate_of_kind(kind, **changes)
        path = tmp_path_factory.mktemp("bundle") / "model.podstep"
        write_bundle(surrogate, path)
        return surrogate, path

    return write


@pytest.fixture(scope="session")
def loaded(written):
    """Return a function from a kind of surrogate to its model."""
    return cache(lambda kind="driven", **changes: podstep.load(written(kind, **changes)[1]))


@pytest.fixture
def model_of(tmp_path):
    """Return a function from any surrogate to its model."""

    def load(surrogate):
        write_bundle(surrogate, tmp_path / "changed.podstep")
        return podstep.load(tmp_path / "changed.podstep")

    return load
