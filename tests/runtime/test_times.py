import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from podstep.replay.times import interpolated


def test_interpolation_is_exact_for_polynomials_on_both_sides_of_a_kink():
    def course(k):
        return np.column_stack([np.where(k < 6, k**3, 216 - 90 * (k - 6) + (k - 6) ** 4), 0 * k])

    positions = np.linspace(0, 12, 50)
    states = np.stack([course(np.arange(13.0))] * 2)
    assert_allclose(interpolated(states, positions)[1], course(positions), atol=1e-9)
    assert_array_equal(interpolated(states, np.array([0.0, 7, 12])), states[:, [0, 7, 12]])
