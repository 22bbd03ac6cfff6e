"""Which extra of the distribution brings each library. This imports none of them."""

EXTRA_OF = {
    **dict.fromkeys(("pyvista", "vtk", "vtkmodules"), "formats"),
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
