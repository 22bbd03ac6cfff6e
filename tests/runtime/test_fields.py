from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import podstep
from podstep.surrogate import Weights
from podstep.variables import Field
from synthetic import surrogate_of_kind


def with_fields(*fields):
    surrogate = surrogate_of_kind("driven", precision="float64")
    return replace(surrogate, description=replace(surrogate.description, fields=fields))


@pytest.mark.parametrize(
    "steps", [None, -1, [7, 0], slice(2, None, 9), np.arange(51) % 20 == 0, []]
)
@pytest.mark.parametrize("nodes", [None, 3, (4, 1), slice(5)])
def test_a_choice_of_steps_and_nodes_is_that_part_of_the_whole(loaded, steps, nodes):
    for parameters in ([3, 4], [[3, 4], [5, 6]]):
        run = loaded().rollout(parameters, [5, 6])
        part = run.field() if steps is None else run.field()[..., steps, :]
        part = part if nodes is None else part[..., nodes]
        found = run.field(steps=steps, nodes=nodes)
        assert (found.shape, found.dtype) == (part.shape, part.dtype)
        assert_allclose(found, part, atol=1e-6, rtol=0)


@pytest.mark.parametrize("choice", [{"steps": 51}, {"nodes": [30]}, {"steps": 1.5}, {"nodes": "a"}])
def test_a_wrong_choice_is_named(loaded, choice):
    with pytest.raises(podstep.PodstepError, match=f"Cannot take the {next(iter(choice))}"):
        loaded().rollout([3, 4], [5, 6]).field(**choice)


def test_fields_go_by_name_and_keep_their_components(model_of):
    model = model_of(with_fields(Field("p", "Pa", 0, 10), Field("velocity", "m/s", 10, 30, 2)))
    run = model.rollout([3, 4], [5, 6])
    assert_allclose(run.field("velocity"), run.field()[:, 10:].reshape(51, 10, 2))
    assert_allclose(run.field("velocity", steps=4, nodes=[2]), [run.field()[4, 14:16]])
    by_name = {"velocity": run.field("velocity"), "p": run.field("p")}
    assert_allclose(model.project(by_name), run.coefficients, atol=1e-12)
    with pytest.raises(podstep.PodstepError, match="Did you mean 'velocity'"):
        run.field("velocty")
    with pytest.raises(podstep.PodstepError, match="Missing: 'p'"):
        model.project({"velocity": 0})


def test_projection_is_orthogonal_in_a_sparse_mass_matrix(model_of):
    surrogate = surrogate_of_kind("driven", precision="float64")
    mass = 4 * np.eye(30) + np.eye(30, k=1) + np.eye(30, k=-1)
    mass[[7, 29]] = mass[:, [7, 29]] = 0
    basis = surrogate.space.basis
    basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ mass @ basis)).T
    sparse = scipy.sparse.csr_array(mass)
    weights = Weights(sparse.data, sparse.indices, sparse.indptr)
    model = model_of(
        replace(surrogate, space=replace(surrogate.space, basis=basis, weights=weights))
    )
    snapshots = np.random.default_rng(0).normal(293, 1, (2, 3, 30))
    missed = snapshots - model.reconstruct(model.project(snapshots))
    assert_allclose(missed @ mass @ basis, 0, atol=1e-11)


def test_points_of_cell_data_are_the_centres(model_of, loaded):
    assert_array_equal(loaded().points[:, 0], np.linspace(0, 1, 30))
    surrogate = with_fields(Field("q", "", 0, 30, location="cell"))
    mesh = surrogate_of_kind("driven", nodes=31).space.mesh
    model = model_of(replace(surrogate, space=replace(surrogate.space, mesh=mesh)))
    assert_allclose(model.points[:, 0], (np.arange(30) + 0.5) / 30)


def test_a_bundle_without_its_field_gives_outputs_and_says_what_it_lacks(model_of, loaded):
    model = model_of(replace(surrogate_of_kind("driven"), space=None))
    run = model.rollout([3, 4], [5, 6])
    assert run.outputs == loaded().rollout([3, 4], [5, 6]).outputs
    assert model.points is None
    for call in (run.field, lambda: model.start([3, 4], initial=293.0)):
        with pytest.raises(podstep.PodstepError, match="without its field"):
            call()
