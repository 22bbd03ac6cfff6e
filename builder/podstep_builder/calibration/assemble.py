"""From a fit to all that a bundle holds, but for its field and its accuracy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from podstep.arrays import Array
from podstep.surrogate import Description, Surrogate, Weights
from podstep.variables import Field, Input, Output, Parameter
from podstep_builder.basis.pod import Basis
from podstep_builder.calibration.bounds import covered_states, state_bounds
from podstep_builder.calibration.process_noise import initial_noise, process_noise
from podstep_builder.calibration.truncation import left_out
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.fit.result import Fit
from podstep_builder.runs.outputs import output_functionals
from podstep_builder.runs.run import Variable
from podstep_builder.study.tables import OutputTable

NEAR_AN_END = 0.1
"""A declared range counts as covered up to an end if a run comes within this share of it."""


@dataclass(frozen=True, eq=False)
class ReducedOutputs:
    """`outputs = offset + matrix @ coordinates`, for the coordinates of an ensemble."""

    tables: Mapping[str, OutputTable]
    names: Sequence[str]
    units: Sequence[str]
    matrix: Array
    offset: Array
    gains: Array
    """(outputs, fields), as `output_gains` gives them."""
    given: Weights | None
    """The rows of those from a file of weights, which nothing else in a bundle could tell."""

    def __call__(self, coordinates: Array) -> Array:
        return self.offset + coordinates @ self.matrix.T

    def in_basis(self, basis: Basis) -> tuple[Array, Array]:
        """Return the matrix and the offset for coefficients."""
        return self.matrix @ basis.modes, self(basis.reference)


def reduced_outputs(ensemble: Ensemble, tables: Mapping[str, OutputTable]) -> ReducedOutputs:
    """Carry a study's outputs over to the ensemble's coordinates."""
    names, units, functionals = output_functionals(tables, ensemble.layout)
    frames = zip(ensemble.layout.fields, ensemble.frames, strict=True)
    matrix = np.hstack([functionals[:, field.rows] @ frame for field, frame in frames])
    offset = functionals @ ensemble.origin.astype(np.float64)
    gains = output_gains(functionals, ensemble.layout.fields)
    from_file = np.array([name in tables and tables[name].weights is not None for name in names])
    kept = sparse.csr_array(functionals.multiply(from_file[:, None]))
    kept.eliminate_zeros()
    given = Weights(kept.data, kept.indices, kept.indptr) if from_file.any() else None
    return ReducedOutputs(tables, names, units, matrix, offset, gains, given)


def output_gains(functionals: sparse.csr_array, fields: Sequence[Field]) -> Array:
    """Return (outputs, fields): how far each output could move if a field moved by one."""
    return np.column_stack([abs(functionals[:, field.rows]).sum(axis=1) for field in fields])


def assemble(ensemble: Ensemble, fit: Fit, outputs: ReducedOutputs) -> Surrogate:
    """Return the model in float32, without its field."""
    runs, stepper = [ensemble.runs[i] for i in fit.fitted], fit.stepper
    parameter_ranges = _covered(
        ensemble.parameters, np.array([run.parameters for run in runs]), stepper.parameter_scaling
    )
    input_ranges = _covered(
        ensemble.inputs, np.vstack([run.inputs for run in runs]), stepper.input_scaling
    )
    values = np.vstack([outputs(run.coordinates) for run in runs])
    extremes = (values.min(axis=0).tolist(), values.max(axis=0).tolist())
    horizon = max(len(run.inputs) for run in runs) - 1
    # A driven system goes over the same states again and again. A free one moves on to new ones.
    driven = stepper.periodic or any(low < high for low, high in input_ranges)
    description = Description(
        name=ensemble.name,
        precision="float32",
        parameters=tuple(
            Parameter(v.name, v.unit, *span)
            for v, span in zip(ensemble.parameters, parameter_ranges, strict=True)
        ),
        inputs=tuple(
            Input(v.name, v.unit, *span, v.interpolation)
            for v, span in zip(ensemble.inputs, input_ranges, strict=True)
        ),
        outputs=tuple(map(Output, outputs.names, outputs.units, *extremes)),
        fields=ensemble.layout.fields,
        dt=float(ensemble.dt),
        start_time=float(ensemble.start_time),
        time_unit=ensemble.layout.time_unit,
        horizon=horizon,
        trusted_steps=None if driven and not stepper.scheduled else horizon,
        follows_initial=fit.follows_initial,
        needs_initial=fit.needs_initial,
        accuracy=None,
    )
    matrix, offset = outputs.in_basis(fit.basis)
    states = covered_states(ensemble, fit)
    return Surrogate(
        description,
        stepper,
        matrix,
        offset,
        state_bounds(states, description, stepper),
        process_noise(ensemble, fit),
        space=None,
        initial_noise=initial_noise(states, stepper.rank),
        output_truncation=np.linalg.norm(left_out(ensemble, fit) @ outputs.matrix.T, axis=0),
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
