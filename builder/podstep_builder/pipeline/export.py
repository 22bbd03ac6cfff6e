"""Turn a bundle into a smaller bundle, C, an FMU, CasADi functions or a linear system."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, get_args

from podstep import PodstepError
from podstep.bundle import Bundle, open_bundle
from podstep.surrogate import Precision, Surrogate
from podstep_builder.bundle import write_bundle
from podstep_builder.bundle.rounding import float32_loss
from podstep_builder.pipeline.step_change import with_step
from podstep_builder.study.constants import known_constants
from podstep_builder.study.settings import FitSettings

Target = Literal["bundle", "c", "fmu", "casadi", "statespace", "spice", "html"]
_LINEAR = ("statespace", "spice")


def export(
    bundle: str | os.PathLike[str],
    to: Target,
    out: str | os.PathLike[str],
    *,
    name: str | None = None,
    field: bool = True,
    precision: Precision | None = None,
    compile: bool = False,
    fmi: Literal[2, 3] | None = None,
    dt: float | None = None,
    constants: Mapping[str, float | str] | None = None,
) -> list[Path]:
    """Export a bundle, and return the files that were written.

    `out` is a folder for "c", and otherwise a file. `name` defaults to the model's own, and
    `precision` to the bundle's. `field=False` leaves out the basis and keeps the outputs.
    `compile` also makes a shared library of the C, and `fmi` is the version of an FMU, 2 if None.
    `dt` is another step for a continuous model to take.
    `constants` are for "statespace" and "spice": the parameters by name, and the inputs at whose
    steady state a model that is not linear is linearised.
    """
    _check_options(to, precision, compile, fmi)
    if constants and to not in _LINEAR:
        raise PodstepError("--set fixes an operating point, so it needs --to statespace or spice.")
    opened, path = open_bundle(bundle), Path(out)
    if to != "c" and path.exists() and path.samefile(bundle):
        raise PodstepError(f"{path} is the bundle to export, and would be lost. Give another name.")
    if dt is not None:
        with TemporaryDirectory(prefix="podstep-", ignore_cleanup_errors=True) as folder:
            whole = opened.surrogate if field else opened.compact
            write_bundle(with_step(whole, dt, precision), changed := Path(folder, "model.podstep"))
            if to not in _LINEAR:
                options: Any = {"field": field, "precision": precision, "compile": compile}
                return export(changed, to, out, name=name, fmi=fmi, **options)
            _write_linear(open_bundle(changed), to, path, name, constants or {}, discrete=True)
            return [path]
    name, field = name or opened.compact.description.name, field and opened.has_field
    if to in _LINEAR:
        _write_linear(opened, to, path, name, constants or {}, discrete=False)
        return [path]
    if to == "html":
        from podstep_builder.exports.html import write_html

        write_html(opened, path, name=name, field=field)
        return [path]
    if to == "fmu":
        from podstep_builder.exports.fmu.sources import usual_precision

        precision = precision or usual_precision(opened.compact)
    if to != "casadi" and (precision or opened.compact.description.precision) == "float32":
        _warn_of_rounding(opened.surrogate if field else opened.compact)
    # Each export is imported alone, since some need an extra that the others do not.
    if to == "c":
        from podstep_builder.exports.c import write_c

        return write_c(opened, path, name=name, field=field, precision=precision, compile=compile)
    if to == "fmu":
        from podstep_builder.exports.fmu import write_fmu

        write_fmu(opened, path, name=name, field=field, version=fmi or 2, precision=precision)
    elif to == "casadi":
        from podstep_builder.exports.casadi import write_casadi

        return write_casadi(opened, path, name=name, field=field)
    else:
        _write_copy(opened, path, name, field, precision)
    return [path]


def _check_options(to: str, precision: str | None, compile: bool, fmi: int | None) -> None:
    if to not in get_args(Target):
        raise PodstepError(f"Cannot export to {to!r}. Choose from {', '.join(get_args(Target))}.")
    if precision not in (None, *get_args(Precision)):
        raise PodstepError(f"The precision is {precision!r}. Choose float32 or float64.")
    if fmi not in (None, 2, 3):
        raise PodstepError(f"The FMI version is {fmi!r}. Choose 2 or 3.")
    if compile and to != "c":
        raise PodstepError("--compile makes a library of the C, so it needs --to c.")
    if fmi is not None and to != "fmu":
        raise PodstepError("--fmi gives the version of an FMU, so it needs --to fmu.")
    if precision == "float32" and to in ("casadi", "html", *_LINEAR):
        raise PodstepError(f"--to {to} always writes float64. Leave out --precision.")


def _write_linear(
    bundle: Bundle,
    to: Target,
    path: Path,
    name: str | None,
    given: Mapping[str, float | str],
    *,
    discrete: bool,
) -> None:
    from podstep_builder.exports.linear.spice import write_spice
    from podstep_builder.exports.linear.statespace import write_statespace

    d = bundle.compact.description
    constants = known_constants(given, (*d.parameters, *d.inputs))
    if to == "spice":
        write_spice(bundle, path, constants, name=name or d.name)
    else:
        write_statespace(bundle, path, constants, discrete=discrete)


def _warn_of_rounding(surrogate: Surrogate) -> None:
    accuracy = surrogate.description.accuracy
    allowed = max(accuracy.max if accuracy else 0, FitSettings().tolerance)
    if loss := float32_loss(surrogate, allowed):
        warnings.warn(
            f"In float32 the export will miss the stated accuracy, because {loss}. Export with "
            "--precision float64, or take the offset out of the data and build again.",
            stacklevel=3,
        )


def _write_copy(
    bundle: Bundle, path: Path, name: str, field: bool, precision: Precision | None
) -> None:
    surrogate = bundle.surrogate if field else bundle.compact
    description = replace(surrogate.description, name=name)
    if precision not in (None, description.precision):
        note = (
            f"Exported in {precision}. The accuracy was measured in {description.precision}: "
            "check this file with `podstep validate`."
        )
        description = replace(description, precision=precision, notes=(*description.notes, note))
    write_bundle(replace(surrogate, description=description), path)
