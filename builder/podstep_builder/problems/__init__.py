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
TUTORIALS = ("cooling", "flow", "rig")
"""Each has a folder of the files that its page of the manual starts from."""


def example_study(name: str) -> Study:
    return load_study(_study_file(name))


def write_example(name: str, folder: str | os.PathLike[str]) -> list[Path]:
    """Copy an example or a tutorial into a folder, and return the new files, any study first."""
    if name in TUTORIALS:
        home = Path(__file__).with_name("tutorials") / name
        files = sorted(f for f in home.rglob("*") if f.is_file() and f.suffix != ".pyc")
    else:
        study = _study_file(name, TUTORIALS)
        home, files = study.parent, [study, study.with_suffix(".py")]
    copies = {Path(folder) / file.relative_to(home): file.read_bytes() for file in files}
    try:
        for copy, content in copies.items():
            if copy.exists() and copy.read_bytes() != content:
                raise PodstepError(f"{copy} exists, and would be lost. Choose another folder.")
        for copy, content in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
    except OSError as error:
        raise PodstepError(f"cannot write the example to {folder}: {error.strerror}.") from None
    return list(copies)


def _study_file(name: str, others: tuple[str, ...] = ()) -> Path:
    if name not in EXAMPLES:
        hint = suggestion(name, (*EXAMPLES, *others))
        raise PodstepError(f"there is no example called `{name}`. {hint}")
    return Path(__file__).with_name(f"{name}.toml")
