"""The `podstep` command."""

import sys
from importlib.util import find_spec

EXTRA_OF = {
    **dict.fromkeys(("pyvista", "vtk", "vtkmodules"), "formats"),
    **dict.fromkeys(("fmpy", "ziglang"), "fmu"),
    **dict.fromkeys(("dask", "distributed"), "cluster"),
    "casadi": "casadi",
    **dict.fromkeys(("typer", "rich", "pydantic", "scipy", "torch", "onnx", "skfem"), "builder"),
    **dict.fromkeys(("h5py", "meshio", "matplotlib", "jinja2", "filelock"), "builder"),
    **dict.fromkeys(("lxml", "threadpoolctl", "cloudpickle", "psutil"), "builder"),
}


def main() -> None:
    """Run the command line, and exit with its status."""
    if find_spec("typer") is None or find_spec("rich") is None:
        print(missing_extra("typer"), file=sys.stderr)
        sys.exit(2)
    from podstep_builder.cli.commands import app

    app(prog_name="podstep")


def missing_extra(module: str) -> str:
    """Return the one line that says how to get this module."""
    extra = EXTRA_OF[module]
    return (
        f"podstep: this needs the `{extra}` extra, for {module}. "
        f'In a clone of podstep, run: pip install ".[{extra}]"'
    )
