import sys

import numpy as np
import pytest

from faulty_readers import crashing, endless, sound
from podstep import PodstepError
from podstep_builder.runs.readers.isolation import isolated


@pytest.mark.skipif(sys.platform == "win32", reason="the limit on time needs POSIX timers")
@pytest.mark.parametrize("reader", [crashing, endless])
def test_a_reader_that_crashes_or_hangs_gives_an_error_and_the_next_one_works(tmp_path, reader):
    with pytest.raises(PodstepError, match="made the library that reads it crash"):
        isolated(reader, tmp_path, 0.1)
    found = isolated(sound, tmp_path)
    np.testing.assert_array_equal(found["transposed"], np.arange(6).reshape(2, 3).T)
    assert (found["text"].item(), found["none"].size) == ("é", 0)
