"""The two methods that the paper compares its stepper with, on the same basis."""

import numpy as np
import torch

from podstep_builder.fit.paper.loss import Windows
from podstep_builder.fit.paper.network import ResidualNetwork, block_shapes, state_scaling
from podstep_builder.fit.paper.training import train
from podstep_builder.problems import advection1d, advection2d, nonaffine


def galerkin_pod(study, space, parameters):
    """Return the coefficients (times, rank) of the equations projected on the basis.

    They take the solver's own scheme and step. The basis describes the deviation from the initial
    condition, so the operator acting on that condition enters as a constant load.
    """
    operator, load, implicitness = _equations(study.name, parameters)
    modes, dt = space.basis, study.time.step
    reduced, identity = modes.T @ (operator @ modes), np.eye(modes.shape[1])
    constant, periodic = -modes.T @ (operator @ space.reference), modes.T @ load
    solve = np.linalg.inv(identity + implicitness * dt * reduced)
    explicit = identity - (1 - implicitness) * dt * reduced
    states = [np.zeros(len(identity))]
    for k in range(1, study.time.steps + 1):
        forcing = constant + np.sin(2 * np.pi * k * dt) * periodic
        states.append(solve @ (explicit @ states[-1] + dt * forcing))
    return np.array(states[:: study.time.save_every])


def _equations(name, parameters):
    """Return K and f of `M u' + K u = sin(2 pi t) f`, and the theta of the solver's scheme."""
    if name == "nonaffine":
        reaction, load = nonaffine.reaction_and_load({"mu1": parameters[0], "mu2": parameters[1]})
        return nonaffine.discretisation(32)[2] + reaction, load, 1.0
    if name == "advection1d":
        _, stiffness, advection = advection1d.matrices(101)
        return parameters[0] * advection + parameters[1] * stiffness, np.zeros(102), 0.5
    _, stiffness, along_x, along_y = advection2d.matrices(32)
    advection = np.cos(parameters[0]) * along_x + np.sin(parameters[0]) * along_y
    operator = advection2d.DIFFUSION * stiffness + advection2d.SPEED * advection
    return operator, np.zeros(operator.shape[0]), 1.0


def direct_map(paper, coefficients, parameters, seed):
    """Fit the map from time and scaled parameters to coefficients (runs, times, rank). Return it.

    It has the stepper's layers, optimiser and epochs, and is given zeros in place of a state.
    """
    _, times, rank = coefficients.shape
    targets = coefficients.reshape(-1, rank)
    scaling = state_scaling(targets, paper.scaling)

    def arguments(parameters):
        clock = np.tile(np.linspace(-1, 1, times), len(parameters))
        conditions = torch.from_numpy(np.vstack([clock, np.repeat(parameters, times, axis=0).T]))
        return conditions.new_zeros(rank, len(clock)), conditions.contiguous()

    zeros, conditions = arguments(parameters)
    metric = torch.from_numpy(scaling.backward.T / np.sqrt(targets.var(axis=0).sum()))
    samples = Windows(zeros, (conditions,), (torch.from_numpy(scaling(targets).T.copy()),), metric)
    rng = np.random.default_rng(seed)
    network = ResidualNetwork(block_shapes(paper, rank, len(conditions)), paper.activation, rng)
    epochs = sum(1 for _ in train(network, samples, paper, rng))

    def predict(parameters):
        scaled = network.double()(*arguments(parameters)).detach().numpy().T
        return (scaled @ scaling.backward + scaling.centre).reshape(-1, times, rank)

    return predict, epochs
