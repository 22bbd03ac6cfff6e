"""Which extra of the distribution brings each library. None is imported until it is needed."""

import importlib
import sys
from typing import Any

EXTRA_OF = {
    **dict.fromkeys(("pyvista", "vtk", "vtkmodules"), "formats"),
    **dict.fromkeys(("ansys", "netCDF4", "openpyxl", "pyarrow"), "formats"),
    **dict.fromkeys(("fmpy", "ziglang"), "fmu"),
    **dict.fromkeys(("dask", "distributed"), "cluster"),
    "casadi": "casadi",
    "torch": "builder",
    **dict.fromkeys(("typer", "rich", "pydantic", "scipy", "skfem"), "cli"),
    **dict.fromkeys(("h5py", "meshio", "matplotlib", "jinja2", "filelock"), "cli"),
    **dict.fromkeys(("lxml", "threadpoolctl", "cloudpickle", "psutil"), "cli"),
}


def missing_extra(subject: str, module: str) -> str:
    """Return the one line that says how to get a module, which `subject` needs."""
    extra = EXTRA_OF[module]
    # This interpreter's pip finds podstep installed, whether from a clone, a wheel or a URL.
    return (
        f"{subject} needs the `{extra}` extra, for {module}. "
        f'Run: {sys.executable} -m pip install "podstep[{extra}]"'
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
        # Here, since it imports numpy, which --help does without.
        from podstep.errors import MissingLibraryError

        raise MissingLibraryError(import_failure(subject, module, error)) from None
