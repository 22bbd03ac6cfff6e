"""Minimise the multi-step loss, by full-batch L-BFGS or by mini-batch Adam."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from podstep.arrays import Array
from podstep_builder.fit.paper.lbfgs import lbfgs
from podstep_builder.fit.paper.loss import Windows, multistep_loss
from podstep_builder.fit.paper.network import ResidualNetwork
from podstep_builder.study.paper import PaperSettings

ITERATIONS_PER_EPOCH = 20
PATIENCE = 20
LEAST_PROGRESS = 1e-3
"""L-BFGS has converged once `PATIENCE` epochs take less than this share off the loss."""
NEGLIGIBLE_LOSS = 1e-12
"""Of coefficients of size one. A float32 replay would not show anything less."""


def train(
    network: ResidualNetwork, samples: Windows, paper: PaperSettings, rng: np.random.Generator
) -> Iterator[float]:
    """Change the network's weights, and yield the loss after each epoch."""
    with _one_thread():
        if paper.optimizer == "adam":
            yield from _adam_epochs(network, samples, paper, rng)
        else:
            yield from islice(_lbfgs_epochs(network, samples, paper), paper.epochs)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads do nothing for layers this small, and would let their number change the result."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _lbfgs_epochs(
    network: ResidualNetwork, samples: Windows, paper: PaperSettings
) -> Iterator[float]:
    # float32 takes half the time. When its rounding stops the descent, float64 carries on.
    for dtype in (torch.float32, torch.float64):
        weights = list(network.to(dtype).parameters())
        iterates = lbfgs(
            partial(_loss_and_gradient, network, weights, samples.to(dtype)),
            parameters_to_vector(weights).detach().double().numpy(),
            history=paper.history,
            learning_rate=paper.learning_rate or 1.0,
        )
        point, losses = parameters_to_vector(weights).detach().clone(), list[float]()
        while not _converged(losses) and (epoch := list(islice(iterates, ITERATIONS_PER_EPOCH))):
            point = torch.from_numpy(epoch[-1][0]).to(dtype)
            vector_to_parameters(point, weights)
            losses.append(epoch[-1][1])
            yield losses[-1]
        # A line search that failed has left its last trial in the network.
        vector_to_parameters(point, weights)


def _loss_and_gradient(
    network: ResidualNetwork, weights: list[torch.nn.Parameter], samples: Windows, point: Array
) -> tuple[float, Array]:
    vector_to_parameters(torch.from_numpy(point).to(samples.starts.dtype), weights)
    loss = multistep_loss(network, samples)
    return loss.item(), parameters_to_vector(torch.autograd.grad(loss, weights)).double().numpy()


def _converged(losses: list[float]) -> bool:
    if len(losses) > PATIENCE and losses[-1] > (1 - LEAST_PROGRESS) * losses[-1 - PATIENCE]:
        return True
    return bool(losses) and losses[-1] < NEGLIGIBLE_LOSS


def _adam_epochs(
    network: ResidualNetwork, samples: Windows, paper: PaperSettings, rng: np.random.Generator
) -> Iterator[float]:
    samples = samples.to(torch.float32)
    rate = paper.learning_rate or 3e-3
    optimizer = torch.optim.Adam(network.float().parameters(), rate, foreach=True)
    # At a constant rate the noise of the batches, not the network, would set the error.
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, paper.epochs)
    batches = -(-len(samples) // paper.batch_size)
    for _ in range(paper.epochs):
        total = 0.0
        for indices in np.array_split(rng.permutation(len(samples)), batches):
            optimizer.zero_grad()
            loss = multistep_loss(network, samples.chosen(indices))
            torch.autograd.backward(loss)
            optimizer.step()
            total += loss.item() * len(indices)
        decay.step()
        yield total / len(samples)
