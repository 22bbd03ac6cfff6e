from functools import cache

import pytest

from compiled import Compiled
from synthetic import surrogate_of_kind


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """Return the C of a kind of surrogate, compiled once for all tests."""

    @cache
    def compile_once(kind, flags="-O1", precision=None):
        folder = tmp_path_factory.mktemp(kind)
        return Compiled(surrogate_of_kind(kind), folder, flags.split(), precision=precision)

    return compile_once
