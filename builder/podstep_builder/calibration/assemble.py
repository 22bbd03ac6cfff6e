"""From a fit to all that a bundle holds, but for its field and its accuracy."""

from collections.abc import Callable, Sequence

import numpy as np

from podstep.arrays import Array
from podstep.surrogate import Description, Surrogate
from podstep.variables import Input, Output, Parameter
from podstep_builder.calibration.bounds import Covered, state_bounds
from podstep_builder.calibration.outputs import ReducedOutputs
from podstep_builder.calibration.process_noise import initial_noise, process_noise
from podstep_builder.calibration.truncation import left_out
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.fit.result import Fit
from podstep_builder.runs.run import Variable

NEAR_AN_END = 0.1
"""A declared range counts as covered up to an end if a run comes within this share of it."""


def assemble(ensemble: Ensemble, fit: Fit, outputs: ReducedOutputs, states: Covered) -> Surrogate:
    """Return the model in float32, without its field."""
    runs, stepper = [ensemble.runs[i] for i in fit.fitted], fit.stepper
    parameter_ranges = _covered(
        ensemble.parameters, np.array([run.parameters for run in runs]), stepper.parameter_scaling
    )
    input_ranges = _covered(
        ensemble.inputs, np.vstack([run.inputs for run in runs]), stepper.input_scaling
    )
    values = np.vstack([outputs.as_kept(run.coordinates) for run in runs])
    ranges = zip(outputs.definitions, values.min(axis=0), values.max(axis=0), strict=True)
    horizon = max(len(run.inputs) for run in runs) - 1
    # A driven system goes over the same states again and again. A free one moves on to new ones.
    driven = stepper.periodic or any(low < high for low, high in input_ranges)
    description = Description(
        name=ensemble.name,
        precision="float32",
        parameters=tuple(
            Parameter(v.name, v.unit, *span, v.levels)
            for v, span in zip(ensemble.parameters, parameter_ranges, strict=True)
        ),
        inputs=tuple(
            Input(v.name, v.unit, *span, v.interpolation)
            for v, span in zip(ensemble.inputs, input_ranges, strict=True)
        ),
        outputs=tuple(Output(y.name, y.unit, float(low), float(high)) for y, low, high in ranges),
        fields=ensemble.layout.fields,
        dt=float(ensemble.dt),
        start_time=float(ensemble.start_time),
        time_unit=ensemble.layout.time_unit,
        horizon=horizon,
        trusted_steps=None if ensemble.steady or (driven and not stepper.scheduled) else horizon,
        follows_initial=fit.follows_initial,
        needs_initial=fit.needs_initial,
        accuracy=None,
    )
    return Surrogate(
        description,
        stepper,
        outputs.in_basis(fit.basis),
        state_bounds(states, description, stepper),
        process_noise(ensemble, fit),
        space=None,
        initial_noise=initial_noise(states, stepper.rank),
        output_truncation=outputs.deviations(left_out(ensemble, fit)),
    )


def _covered(
    variables: Sequence[Variable], samples: Array, scaling: Callable[[Array], Array]
) -> list[tuple[float, float]]:
    """Return the sampled ranges, each widened to a declared end that the samples come near.

    A random sample never quite reaches the ends that the user asked for, and expects to use.
    """
    sampled = np.stack([samples.min(axis=0), samples.max(axis=0)])
    declared = sampled.copy()
    for i, variable in enumerate(variables):
        if variable.range is not None:
            low, high = variable.range
            declared[:, i] = min(low, sampled[0, i]), max(high, sampled[1, i])
    with np.errstate(all="ignore"):
        outer, inner = scaling(declared), scaling(sampled)
        near = np.abs(outer - inner) / np.abs(outer[1] - outer[0]) <= NEAR_AN_END
    return [(low, high) for low, high in np.where(near, declared, sampled).T.tolist()]
