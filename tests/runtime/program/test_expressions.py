import numpy as np
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose

from podstep.program import call, concatenate, port, program_of
from podstep.program.operations import Affine, Constant, Port
from podstep.program.parts import chebyshev_features

RNG = np.random.default_rng(0)


def test_a_chain_of_linear_maps_is_one_product_with_a_hoisted_bias():
    first, second = RNG.normal(size=(5, 7)), RNG.normal(size=(7, 4))

    def formula(state, parameters):
        return 2 * (concatenate([state, parameters]) @ first - 1) @ second

    program = program_of(y=formula(port("state", 3), port("parameters", 2)))
    computed = [x for x in program.operations if not isinstance(x, Constant | Port)]
    assert [(type(x), x.hoisted) for x in computed] == [(Affine, True), (Affine, False)]
    assert program.multiply_adds == 3 * 4
    state, parameters = RNG.normal(size=(6, 3)), RNG.normal(size=2)
    assert_allclose(program(state=state, parameters=parameters)["y"], formula(state, parameters))


def test_a_program_called_twice_shares_what_is_hoisted():
    state = port("state", 2)
    step = program_of(y=state @ port("parameters", 4).map("exp"))
    twice = program_of(**call(step, state=call(step, state=state)["y"]))
    assert len(twice.frontier(lambda x: x.hoisted)) == 1
    x, p = RNG.normal(size=2), RNG.normal(size=4)
    matrix = np.exp(p).reshape(2, 2)
    assert_allclose(twice(state=x, parameters=p)["y"], x @ matrix @ matrix)


def test_chebyshev_features_are_numpys_as_arrays_and_as_a_program():
    degrees, points = (
        np.array([[0, 0, 0], [0, 1, 0], [5, 0, 2], [1, 3, 1]]),
        RNG.uniform(-1, 1, (4, 3)),
    )
    expected = [
        [
            np.prod([chebval(x, np.eye(6)[d]) for x, d in zip(p, row, strict=True)])
            for row in degrees
        ]
        for p in points
    ]
    program = program_of(y=chebyshev_features(port("parameters", 3), degrees))
    assert_allclose(chebyshev_features(points, degrees), expected)
    assert_allclose(program(parameters=points)["y"], expected)
