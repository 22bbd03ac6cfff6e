from dataclasses import replace

import numpy as np
import pytest
import torch

import podstep
from podstep_builder.bundle import write_bundle
from podstep_builder.fit.paper.network import (
    ResidualNetwork,
    block_shapes,
    folded_blocks,
    state_scaling,
)
from podstep_builder.study.paper import PaperSettings
from synthetic import random_surrogate


@pytest.mark.parametrize(
    ("settings", "rank", "conditions", "shapes"),
    [
        ({}, 8, 2, [[10, 10, 10, 8], [8, 8, 8, 8], [8, 8]]),
        ({"widths": (8, 7)}, 7, 1, [[8, 8, 8, 7], [7, 7, 7, 7], [7, 7]]),
        ({"blocks": 1, "hidden_layers": 3, "widths": (10,)}, 7, 2, [[9, 10, 10, 10, 7], [7, 7]]),
        ({"contraction": "last", "output_layer": False}, 1, 2, [[3, 8, 8, 3], [3, 8, 8, 1]]),
    ],
)
def test_the_blocks_have_the_papers_shapes(settings, rank, conditions, shapes):
    assert block_shapes(PaperSettings(**settings), rank, conditions) == shapes


def test_whitening_evens_out_the_directions_and_survives_one_that_never_moves():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    coefficients = 7 + (rng.normal(size=(500, 4)) * [1, 1e-2, 1e-3, 0]) @ rotation
    scaled = state_scaling(coefficients, "whiten")(coefficients)
    variances = np.linalg.eigvalsh(np.cov(scaled.T, bias=True))
    np.testing.assert_allclose(variances, [0, 1, 1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "precision", "tolerance"),
    [
        ({"scaling": "whiten"}, "float32", 2e-5),
        ({"scaling": "none"}, "float32", 2e-5),
        ({"scaling": "whiten", "contraction": "last", "blocks": 3}, "float64", 1e-10),
        ({"scaling": "uniform", "activation": "tanh", "output_layer": False}, "float64", 1e-10),
    ],
)
def test_the_bundle_agrees_with_torch_over_whole_rollouts(tmp_path, settings, precision, tolerance):
    rng, paper = np.random.default_rng(0), PaperSettings(**settings)
    samples = 2 + rng.normal(size=(99, 4)) * [3, 1, 0.1, 0.03] @ rng.normal(size=(4, 4))
    scaling = state_scaling(samples, paper.scaling)
    network = ResidualNetwork(block_shapes(paper, 4, 4), paper.activation, rng)
    with torch.no_grad():
        for block in network.blocks:
            block[-1].weight *= 0.1
        if paper.output_layer:
            network.blocks[-1][0].weight += 0.02 * torch.tensor(rng.normal(size=(4, 4)))
            network.blocks[-1][0].weight -= 0.2 * torch.eye(4)
    trained = {"blocks": folded_blocks(network, scaling), "activation": paper.activation}
    surrogate = random_surrogate(
        rank=4, paper=True, precision=precision, edit=lambda formula: formula.update(trained)
    )
    stepper, bounds = surrogate.stepper, 1e3 * surrogate.state_bounds
    write_bundle(replace(surrogate, state_bounds=bounds), tmp_path / "m.podstep")

    parameters, inputs = np.array([3.0, 4.0]), rng.uniform(0, 40, (100, 2))
    replayed = podstep.load(tmp_path / "m.podstep").rollout(parameters, inputs=inputs).coefficients
    states = [torch.tensor(scaling(stepper.start(parameters)))[:, None]]
    for row in inputs:
        conditions = np.hstack([stepper.input_scaling(row), stepper.parameter_scaling(parameters)])
        states.append(network(states[-1], torch.tensor(conditions)[:, None]))
    expected = torch.hstack(states).detach().numpy().T @ scaling.backward + scaling.centre
    assert np.abs(replayed - expected).max() < tolerance * np.abs(expected).max()
