from itertools import islice, pairwise

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der

from podstep_builder.fit.paper.lbfgs import lbfgs


def test_it_takes_the_steps_of_torchs_lbfgs_also_once_the_history_is_full():
    stiffness = torch.linspace(0.5, 1.5, 30, dtype=torch.float64)
    start = np.random.default_rng(0).normal(size=30) * 0.1

    def bowl(x):
        return (stiffness * x**2).sum() / 2 + (x**4).sum()

    def objective(point):
        x = torch.tensor(point, requires_grad=True)
        return bowl(x).item(), torch.autograd.grad(bowl(x), x)[0].numpy()

    x = torch.tensor(start, requires_grad=True)
    optimizer = torch.optim.LBFGS([x], max_iter=1, history_size=3, tolerance_change=0)

    def closure():
        x.grad = torch.from_numpy(objective(x.detach().numpy())[1])
        return bowl(x)

    for point, _ in islice(lbfgs(objective, start, history=3), 7):
        optimizer.step(closure)
        np.testing.assert_allclose(point, x.detach(), rtol=1e-7)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e9])
def test_it_finds_rosenbrocks_minimum_and_stops_whatever_the_size_of_the_loss(size):
    iterates = lbfgs(lambda x: (size * rosen(x), size * rosen_der(x)), -np.ones(3), history=20)
    points, values = zip(*islice(iterates, 300), strict=True)
    assert len(values) < 300
    assert all(after < before for before, after in pairwise(values))
    np.testing.assert_allclose(points[-1], 1, atol=1e-8)


def test_it_backs_away_from_where_the_loss_overflows():
    def objective(x):
        return ((x - 1) @ (x - 1), 2 * (x - 1)) if x.max() < 1.1 else (np.nan, x * np.nan)

    *_, (point, _) = islice(lbfgs(objective, np.zeros(2), history=5, learning_rate=100), 500)
    np.testing.assert_allclose(point, 1, atol=1e-6)
