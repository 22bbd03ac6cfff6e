import numpy as np
import pytest
import torch

from podstep_builder.fit.paper.loss import multistep_loss, windows

RNG = np.random.default_rng(0)
LENGTHS = (6, 2, 1, 4)
STATES = [RNG.normal(size=(times, 2)) for times in LENGTHS]
CONDITIONS = [RNG.normal(size=(times, 2)) for times in LENGTHS]
METRIC = RNG.normal(size=(2, 2))


def step(state, condition):
    return 0.5 * state**2 + condition


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_the_loss_is_the_papers_sum_and_no_window_crosses_the_end_of_a_run(steps):
    terms = []
    for run, conditions in zip(STATES, CONDITIONS, strict=True):
        for k in range(len(run) - 1):
            state, term = run[k], 0.0
            for p in range(1, min(steps, len(run) - 1 - k) + 1):
                state = step(state, conditions[k + p - 1])
                term += np.sum((METRIC @ (state - run[k + p])) ** 2) / p
            terms.append(term)
    loss = multistep_loss(step, windows(STATES, CONDITIONS, steps, METRIC))
    assert loss.item() == pytest.approx(np.mean(terms), rel=1e-12)


def test_mini_batches_add_up_to_the_whole_loss():
    samples = windows(STATES, CONDITIONS, 3, METRIC)
    batches = np.split(np.random.default_rng(1).permutation(len(samples)), 3)
    losses = torch.stack([multistep_loss(step, samples.chosen(batch)) for batch in batches])
    assert losses.mean().item() == pytest.approx(multistep_loss(step, samples).item(), rel=1e-12)
