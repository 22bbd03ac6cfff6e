"""Fluent's case and data files, as HDF5 or in the older format. Each data file is one time."""

import gzip
import os
import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.hdf5 import is_hdf5
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in, errors_raised, pyvista_for
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.numbering import by_value, numbered_archive, siblings
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.study.data import DataOptions

_ENDING = re.compile(r"\.(cas|dat)((?:\.h5|\.gz)?)$", re.IGNORECASE)
_TIME = re.compile(rb"\(flow-time ([-+.\deE]+)\)")
_SETTINGS_BYTES = 2**22


def is_data(sample: Sample) -> bool:
    if re.match(r'\s*\((0 "|1 "|4 \()', sample.text):
        return (
            bool(re.search(r"^\((33|37|300|[23]300) ?\(", sample.text, re.MULTILINE))
            and sample.path.suffix.lower() == ".dat"
        )
    return {"results/1", "settings"} <= sample.roots


def is_case(sample: Sample) -> bool:
    return {"meshes/1", "settings"} <= sample.roots


def read(path: Path, options: DataOptions) -> Archive:
    """Return the run of the data files that go with a case."""
    if not (files := _data_files(path)):
        raise PodstepError(
            f"{path} is a case of Fluent, which holds only the mesh and the settings. "
            "Put its data files, .dat.h5 or .dat, beside it."
        )
    return numbered_archive(path, files, instant)


def case_files(path: Path) -> list[Path]:
    return [path, *_data_files(path)]


def data_files(path: Path) -> list[Path]:
    return [path, _case_for(path)]


def instant(path: Path, keys: Keys) -> Instant:
    return isolated(_load, path, case=_case_for(path).absolute(), keys=keys)


def _stem(path: Path) -> str:
    return _ENDING.sub("", path.name)


def _beside(path: Path, kind: str) -> list[Path]:
    modern = path.suffix.lower() == ".h5"
    found = ((file, _ENDING.search(file.name.lower())) for file in path.parent.iterdir())
    return by_value(f for f, end in found if end and end[1] == kind and (end[2] == ".h5") == modern)


def _data_files(case: Path) -> list[Path]:
    files = _beside(case, "dat")
    own = [file for file in files if _stem(file) == _stem(case)]
    series = [f for f in files if re.fullmatch(rf"{re.escape(_stem(case))}[-_.\d]+", _stem(f))]
    return siblings(own[0]) if own and re.search(r"\d$", _stem(case)) else series or own


def _case_for(data: Path) -> Path:
    """Autosave writes `a-1-00010.dat.h5` for the case `a-1.cas.h5`, or a case for each time."""
    cases = _beside(data, "cas")
    fitting = [c for c in cases if re.match(rf"{re.escape(_stem(c))}($|[-_])", _stem(data))]
    if not fitting and len(cases) != 1:
        raise PodstepError(
            f"{data} is Fluent's data, and needs its case for the mesh. Put that beside it, "
            "under the same name or the start of it."
        )
    return max(fitting or cases, key=lambda case: len(_stem(case)))


def _load(path: Path, case: Path, keys: Keys) -> Instant:
    modern = is_hdf5(Sample(path).start)
    # VTK looks for the data under the case's name, and reads no gzip.
    with tempfile.TemporaryDirectory() as folder:
        pair = [Path(folder, f"pair.{kind}{'.h5' * modern}") for kind in ("cas", "dat")]
        for original, copy in zip((case, path), pair, strict=True):
            if original.suffix.lower() == ".gz" or os.name == "nt":
                opened: Any = gzip.open if original.suffix.lower() == ".gz" else open
                with opened(original, "rb") as source, copy.open("wb") as target:
                    shutil.copyfileobj(source, target)
            else:
                copy.symlink_to(original)
            if not (modern or Sample(copy).end.rstrip(b"\0\x1a \t\r\n").endswith(b")")):
                raise ValueError(f"{original.name} is cut short")
        with errors_raised(path):
            reader = pyvista_for(path).get_reader(pair[0]).reader
            reader.Update()
        time = _TIME.search(_settings(pair[1], modern))
    data = reader.GetOutputDataObject(0)
    for index in reversed(range(data.GetNumberOfBlocks())):
        facts = data.GetMetaData(index)
        name, colon, kind = (facts.Get(data.NAME()) or "").rpartition(":")
        # A zone of faces comes as the cells beside them, which would then count twice.
        if colon and kind not in ("fluid", "solid"):
            data.RemoveBlock(index)
        elif colon:
            facts.Set(data.NAME(), name)
    found = merged(blocks_in(path, data, keys), weld=False)
    return replace(found, time=float(time[1]) if time else None)


def _settings(path: Path, modern: bool) -> bytes:
    if not modern:
        with path.open("rb") as file:
            return file.read(_SETTINGS_BYTES)
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return bytes(file["settings"].get("Data Variables", [b""])[0])
