"""A network for the rates that other terms miss. It is trained as a discrete stepper's is."""

import numpy as np

from podstep.program import Expression
from podstep_builder.fit.continuous.inference import Inferred
from podstep_builder.fit.continuous.intervals import Intervals
from podstep_builder.fit.discrete.form import Form, Inputs, Offset, State
from podstep_builder.fit.discrete.network import Network
from podstep_builder.fit.discrete.regression import LeastSquares, Samples
from podstep_builder.fit.task import Task

NOISE = 0.1
"""On the states that it is trained on, as a share of the model's error in a step."""


def network_units(inferred: Inferred, intervals: Intervals, width: int, task: Task) -> Expression:
    """Return the hidden layer's values. The weights that follow it are left to the inference."""
    ports = {"state": inferred.guess.means.states, "inputs": intervals.ports()["inputs"]}
    ports = {name: x.swapaxes(0, 1) for name, x in ports.items()}
    samples = Samples(
        ports | {"parameters": intervals.parameters[:, 0]},
        inferred.residuals.swapaxes(0, 1),
        intervals.weights.swapaxes(0, 1),
    )
    problem = LeastSquares(_form(task), samples, NOISE * inferred.error)
    return Network(width, unseen=task.coarse).added_to(problem, task, None).form.signals()[-1]


def network_work(width: int, task: Task) -> float:
    return Network(width, unseen=task.coarse).work(_form(task), task) if width else 0.0


def _form(task: Task) -> Form:
    scalings, held = (task.parameter_scaling, task.input_scaling), np.zeros(0, int)
    return Form(
        task.basis.rank, *scalings, held, task.degrees[:1], 1, 1, 0, (State(), Inputs(), Offset())
    )
