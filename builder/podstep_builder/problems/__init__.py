"""The built-in examples. Each is a solver and a study file, just as a user would write them."""

import os
from pathlib import Path

from podstep import PodstepError
from podstep_builder.study import Study, load_study
from podstep_builder.text import suggestion

EXAMPLES = (
    "advection1d",
    "advection2d",
    "nonaffine",
    "burgers",
    "porous",
    "plate",
    "cold_plate",
    "thermal_block",
)


def example_study(name: str) -> Study:
    return load_study(_study_file(name))


def write_example(name: str, folder: str | os.PathLike[str]) -> list[Path]:
    """Copy an example into a folder, and return the new files, the study first."""
    study = _study_file(name)
    copies = {Path(folder, f.name): f.read_bytes() for f in (study, study.with_suffix(".py"))}
    try:
        for copy, content in copies.items():
            if copy.exists() and copy.read_bytes() != content:
                raise PodstepError(f"{copy} exists, and would be lost. Choose another folder.")
        Path(folder).mkdir(parents=True, exist_ok=True)
        for copy, content in copies.items():
            copy.write_bytes(content)
    except OSError as error:
        raise PodstepError(f"cannot write the example to {folder}: {error.strerror}.") from None
    return list(copies)


def _study_file(name: str) -> Path:
    if name not in EXAMPLES:
        raise PodstepError(f"there is no example called `{name}`. {suggestion(name, EXAMPLES)}")
    return Path(__file__).with_name(f"{name}.toml")
