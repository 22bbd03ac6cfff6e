"""The runs that a study describes, whether they are to be solved or read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.runs.run import Case, Source, Variable
from podstep_builder.runs.solvers.cases import Solver, SolverCase
from podstep_builder.runs.solvers.python import python_solver
from podstep_builder.study import Study
from podstep_builder.study.data import DataOptions
from podstep_builder.study.design import design, input_signals
from podstep_builder.study.loading import path_in
from podstep_builder.study.tables import InputTable, ParameterTable, Role
from podstep_builder.text import match_name, suggestion


def study_source(study: Study, seed: int | None = None, fields: Sequence[str] = ()) -> Source:
    """Return the study's cases, none of them solved yet. `seed` replaces `sampling.seed`."""
    if study.solver is None:
        return _data_source(study, fields)
    seed = study.sampling.seed if seed is None else seed
    solver = _solver(study, fields)
    cases = [
        case
        for role, parameters in design(study, seed).items()
        for case in _cases(solver, role, parameters, input_signals(study, parameters, role, seed))
    ]
    return Source(
        study.name,
        tuple(_declared(Variable(name), table) for name, table in study.parameters.items()),
        tuple(_declared(Variable(name), table) for name, table in study.inputs.items()),
        cases,
        study.notes + solver.notes,
    )


def solver_cases(
    study: Study,
    parameters: ArrayLike,
    role: Role,
    seed: int | None = None,
    inputs: Sequence[ArrayLike] | Array | None = None,
    fields: Sequence[str] = (),
) -> list[Case]:
    """Return a case for each row of `parameters`, with designed inputs unless they are given.

    Each run's inputs have a row for each saved time. Held ones may leave out the last.
    """
    if study.solver is None:
        raise PodstepError(f"{study.path} has no `[solver]`, so it cannot make new runs.")
    rows = np.array(parameters, dtype=float, ndmin=2)
    if rows.ndim != 2 or rows.shape[1] != len(study.parameters):
        raise PodstepError(
            f"The parameters have shape {rows.shape}. It must be (runs, {len(study.parameters)})."
        )
    if inputs is None:
        signals = input_signals(study, rows, role, study.sampling.seed if seed is None else seed)
    elif len(inputs) == len(rows):
        signals = [_fitted(study, np.array(signal, dtype=float)) for signal in inputs]
    else:
        raise PodstepError(
            f"There are inputs for {len(inputs)} runs, but {len(rows)} are asked for."
        )
    return _cases(_solver(study, fields), role, rows, signals)


def _fitted(study: Study, signal: Array) -> Array:
    steps, count = study.time.saved_steps if study.time else 0, len(study.inputs)
    signal = signal[:, None] if signal.ndim == 1 else signal
    held = all(table.interpolation != "linear" for table in study.inputs.values())
    if held and signal.shape == (steps, count):
        signal = np.vstack([signal, signal[-1:]])
    if signal.shape != (steps + 1, count):
        raise PodstepError(f"A run's inputs have shape {signal.shape}, not {(steps + 1, count)}.")
    return signal


def _cases(solver: Solver, role: Role, parameters: Array, signals: list[Array]) -> list[Case]:
    held = [table.interpolation != "linear" for table in solver.study.inputs.values()]
    if any(held):
        for signal in signals:
            signal[-1, held] = signal[-2, held]
    return [SolverCase(solver, role, *pair) for pair in zip(parameters, signals, strict=True)]


def _solver(study: Study, fields: Sequence[str]) -> Solver:
    assert study.solver is not None
    if study.solver.function is not None:
        return python_solver(study, fields)
    from podstep_builder.runs.solvers.program import program_solver

    written = {"mesh": study.solver.mesh, "mass": study.solver.mass}
    paths = {key: path_in(study.path.parent, text) for key, text in written.items() if text}
    return program_solver(study, _data_options(study, fields).model_copy(update=paths))


def _data_options(study: Study, fields: Sequence[str]) -> DataOptions:
    options = study.data or DataOptions()
    units = options.units | {name: table.unit for name, table in study.fields.items() if table.unit}
    levels = options.levels | {name: t.levels for name, t in study.parameters.items() if t.levels}
    chosen = tuple(fields) or options.fields
    return options.model_copy(update={"fields": chosen, "units": units, "levels": levels})


def _data_source(study: Study, fields: Sequence[str]) -> Source:
    from podstep_builder.runs.readers import open_data

    options = _data_options(study, fields)
    declared = {name: t.interpolation for name, t in study.inputs.items() if t.interpolation}
    if study.inputs and options.inputs is None:
        options = options.model_copy(update={"inputs": tuple(study.inputs)})
    assert options.file is not None
    source = open_data(options.file, options, declared)
    return replace(
        source,
        name=study.name,
        notes=study.notes + source.notes,
        parameters=_described(study, "parameters", source.parameters),
        inputs=_described(study, "inputs", source.inputs),
    )


def _described(study: Study, kind: str, found: tuple[Variable, ...]) -> tuple[Variable, ...]:
    variables = {variable.name: variable for variable in found}
    for written, table in getattr(study, kind).items():
        if (name := match_name(written, variables)) is None:
            raise PodstepError(
                f"{study.path}: `[{kind}.{written}]` is not among the data's {kind}. "
                + suggestion(written, variables)
            )
        if getattr(table, "levels", None) and not variables[name].levels:
            raise PodstepError(
                f"{study.path}: `{written}` has `levels`, but is in no table of runs."
            )
        variables[name] = _declared(variables[name], table)
    return tuple(variables.values())


def _declared(variable: Variable, table: ParameterTable | InputTable) -> Variable:
    """Return the variable with all that the study says of it."""
    return replace(variable, **{key: value for key, value in table if value})
