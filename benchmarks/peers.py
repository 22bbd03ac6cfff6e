"""pyMOR, EZyRB, opinf and PyDMD, each with the settings that validation runs choose among.

A peer takes runs and a rank, does the work that its settings share, and returns `fit(**settings)`.
That returns `predict(parameters, inputs)`, which gives snapshots. All are given the same help:
scaled parameters and inputs, and deviations from the initial state in orthonormal coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np


@dataclass(frozen=True, eq=False)
class Data:
    """Arrays with a first axis of runs."""

    parameters: np.ndarray
    inputs: np.ndarray
    snapshots: np.ndarray


@dataclass(frozen=True)
class Peer:
    module: str
    prepare: Callable
    settings: list[dict]
    takes_inputs: bool = False


def _grid(**choices):
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


RBF_SETTINGS = [
    *_grid(kernel=["quintic"], degree=[2, 4, 6]),
    *_grid(kernel=["cubic", "thin_plate_spline"], degree=[2]),
    *_grid(kernel=["gaussian", "inverse_multiquadric"], epsilon=[0.25, 0.4, 0.7, 1.0, 2.0]),
]


def _pymor(data, rank):
    """Incremental HAPOD, and greedy kernel interpolation of whole trajectories of coefficients."""
    from pymor.algorithms.hapod import inc_vectorarray_hapod
    from pymor.algorithms.ml.vkoga import GaussianKernel, VKOGARegressor
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    runs, times, nodes = data.snapshots.shape
    columns = NumpyVectorSpace.from_numpy(data.snapshots.reshape(-1, nodes).T)
    modes = inc_vectorarray_hapod(runs // 2, columns, 1e-6, 0.9)[0][:rank].to_numpy()
    trajectories = (data.snapshots @ modes).reshape(runs, -1)

    def fit(length_scale, **settings):
        kernel = GaussianKernel(length_scale)
        model = VKOGARegressor(kernel, max_centers=runs, tol=1e-10, **settings)
        model.fit(data.parameters, trajectories)
        return lambda points, _: model.predict(points).reshape(len(points), times, -1) @ modes.T

    return fit


def _fitted_pod(columns, rank):
    """Return EZyRB's POD of these columns, which skips being fitted to them again."""
    from ezyrb import POD

    pod = POD("svd", rank=rank).fit(columns)
    pod.fit = lambda _: pod
    return pod


def _ezyrb(data, rank):
    """A POD of whole runs, at twice the rank, and radial basis functions."""
    from ezyrb import RBF, Database, ReducedOrderModel

    whole = data.snapshots.reshape(len(data.snapshots), -1)
    pod = _fitted_pod(whole.T, 2 * rank)

    def fit(**settings):
        model = ReducedOrderModel(Database(data.parameters, whole), pod, RBF(**settings))
        model.fit()
        return lambda points, _: model.predict(points).reshape(-1, *data.snapshots.shape[1:])

    return fit


def _pydmd(data, rank):
    """Parametric DMD, of all runs together or of each, and radial basis functions."""
    from ezyrb import RBF
    from pydmd import DMD, ParametricDMD

    columns = data.snapshots.transpose(0, 2, 1)
    pod = _fitted_pod(np.hstack(columns), rank)

    def fit(svd_rank, together, **settings):
        each = [DMD(svd_rank=svd_rank, exact=True, opt=True) for _ in columns]
        model = ParametricDMD(each[0] if together else each, pod, RBF(**settings))
        model.fit(columns, data.parameters)

        def predict(points, _):
            model.parameters = points
            return (pod.modes @ model.interpolated_modal_coefficients.real).transpose(0, 2, 1)

        return predict

    return fit


def _opinf(data, rank):
    """Discrete operator inference, with operators that are polynomials in the parameters."""
    import opinf

    basis = opinf.basis.PODBasis(num_vectors=rank).fit(np.vstack(data.snapshots).T)
    states = [basis.compress(run.T) for run in data.snapshots]
    driven = data.inputs.shape[2] > 0

    def polynomials(degree, weight=1.0):
        rows = product(range(degree + 1), repeat=data.parameters.shape[1])
        rows = np.array([row for row in rows if sum(row) <= degree])

        def chebyshev(point):
            return weight * np.cos(rows * np.arccos(np.clip(point, -1, 1))).prod(axis=1)

        return chebyshev, len(rows)

    @lru_cache(maxsize=1)
    def assembled(degree, quadratic_degree, quadratic_weight):
        kinds = [opinf.operators.AffineConstantOperator, opinf.operators.AffineLinearOperator]
        kinds += [opinf.operators.AffineInputOperator] if driven else []
        operators = [kind(*polynomials(degree)) for kind in kinds]
        if quadratic_degree is not None:
            # A weight below one amounts to a stronger regulariser for this operator alone.
            terms = polynomials(quadratic_degree, quadratic_weight)
            operators.append(opinf.operators.AffineQuadraticOperator(*terms))
        model = opinf.models.ParametricDiscreteModel(operators, solver=opinf.lstsq.L2Solver(1.0))
        inputs = [run.T for run in data.inputs] if driven else None
        return model.fit(list(data.parameters), states, inputs=inputs)

    def fit(degree, regularizer, quadratic_degree=None, quadratic_weight=1.0):
        model = assembled(degree, quadratic_degree, quadratic_weight)
        model.solver.regularizer = regularizer
        model.refit()

        def rollout(point, inputs):
            signal = inputs.T if driven else None
            return basis.decompress(model.predict(point, np.zeros(rank), len(inputs), signal)).T

        return lambda points, inputs: np.array(list(map(rollout, points, inputs)))

    return fit


_REGULARIZERS = [1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0]

PEERS = {
    "pyMOR": Peer(
        "pymor.algorithms.ml.vkoga",
        _pymor,
        _grid(
            length_scale=[0.35, 0.5, 0.7, 0.85, 1.0, 1.4], reg=[1e-14, 1e-11], criterion=["fp", "p"]
        ),
    ),
    "EZyRB": Peer("ezyrb", _ezyrb, RBF_SETTINGS),
    "opinf": Peer(
        "opinf",
        _opinf,
        [
            *_grid(degree=[2, 4, 6, 8], regularizer=_REGULARIZERS),
            *_grid(
                degree=[4],
                quadratic_degree=[1, 2],
                quadratic_weight=[1.0, 0.03],
                regularizer=_REGULARIZERS,
            ),
        ],
        takes_inputs=True,
    ),
    "PyDMD": Peer(
        "pydmd",
        _pydmd,
        [
            {**dmd, **rbf}
            for dmd in [
                *_grid(svd_rank=[10, 15, 20, 30, 45], together=[True]),
                {"svd_rank": -1, "together": False},
            ]
            for rbf in [RBF_SETTINGS[0], RBF_SETTINGS[2], {"kernel": "gaussian", "epsilon": 1.0}]
        ],
    ),
}
