"""Which extra of the distribution brings each library. None is imported until it is needed."""

import importlib
from typing import Any

EXTRA_OF = {
    **dict.fromkeys(("pyvista", "vtk", "vtkmodules"), "formats"),
    **dict.fromkeys(("ansys", "netCDF4", "openpyxl", "pyarrow"), "formats"),
    **dict.fromkeys(("fmpy", "ziglang"), "fmu"),
    **dict.fromkeys(("dask", "distributed"), "cluster"),
    "casadi": "casadi",
    **dict.fromkeys(("typer", "rich", "pydantic", "scipy", "torch", "skfem"), "builder"),
    **dict.fromkeys(("h5py", "meshio", "matplotlib", "jinja2", "filelock"), "builder"),
    **dict.fromkeys(("lxml", "threadpoolctl", "cloudpickle", "psutil"), "builder"),
}


def missing_extra(subject: str, module: str) -> str:
    """Return the one line that says how to get a module, which `subject` needs."""
    extra = EXTRA_OF[module]
    return (
        f"{subject} needs the `{extra}` extra, for {module}. "
        f'In a clone of podstep, run: pip install ".[{extra}]"'
    )


def import_failure(subject: str, module: str, error: Exception) -> str:
    """Return the line for a library that is not there, or is there and does not load."""
    top = module.partition(".")[0]
    if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
        return missing_extra(subject, top)
    return (
        f"{subject} needs {module}, which is installed but fails to import "
        f"({type(error).__name__}: {error}). Install it again, with the libraries that it needs."
    )


def library(subject: str, module: str) -> Any:
    """Import a library of an extra."""
    try:
        return importlib.import_module(module)
    except Exception as error:
        from podstep.errors import PodstepError  # It imports numpy, which --help does without.

        raise PodstepError(import_failure(subject, module, error)) from None
