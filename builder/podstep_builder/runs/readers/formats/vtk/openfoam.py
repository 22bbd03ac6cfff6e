"""An OpenFOAM case: reconstructed, decomposed or partly both, and of any number of regions."""

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from podstep.errors import PodstepError
from podstep_builder.runs.meshes.blocks import with_regions
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.damage import stamp
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in, errors_raised
from podstep_builder.runs.readers.formats.vtk.foam_layout import (
    absent_processor,
    case_of,
    cell_zones,
    global_ids,
    processors,
    regions_of,
    time_folders,
)
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.partitions import in_global_order, merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions


def files(path: Path) -> list[Path]:
    """A log or a plot in the case must not make it look changed."""
    entries = (case_of(path) or path).iterdir()
    kept = (entry for entry in entries if re.match(r"\d|constant|processor", entry.name))
    return sorted(file for entry in kept for file in entry.rglob("*"))


def read(path: Path, options: DataOptions) -> Archive:
    case, version = case_of(path) or path, stamp(files(path))
    steps, notes = _steps(case)
    times = sorted(steps)

    def instant(step: int, keys: Keys) -> Instant:
        time = times[step]
        return isolated(_load, case, decomposed=steps[time], version=version, time=time, keys=keys)

    return series_archive(str(case), times, instant, run_notes=notes)


def _steps(case: Path) -> tuple[dict[float, bool], tuple[str, ...]]:
    """Return each time, and whether to read it from the processors' folders, and notes."""
    whole = time_folders(case) if regions_of(case) else {}
    pieces = [time_folders(folder) for folder in processors(case)]
    seen = {time for piece in pieces for time in piece}
    complete = {time for time in seen if all(time in piece for piece in pieces)}
    if obstacle := _obstacle(case):
        if not seen <= whole.keys():
            time = min(seen - whole.keys())
            raise PodstepError(f"{case}: time {time:g} is not reconstructed, and {obstacle}")
        complete = set()

    def count(folder: Path) -> int:
        return sum(file.is_file() for file in folder.rglob("*") if "polyMesh" not in file.parts)

    steps = dict.fromkeys(whole, False)
    # `reconstructPar -fields` leaves a time with only some of its fields.
    steps |= {t: True for t in complete if t not in whole or count(pieces[0][t]) > count(whole[t])}
    if lost := sorted(seen - steps.keys()):
        times = ", ".join(f"{time:g}" for time in lost[:10])
        return steps, (
            f"{case.name}: not all processors have the times {times}, which are left out.",
        )
    return steps, ()


def _obstacle(case: Path) -> str | None:
    """Say why the processors' folders cannot be read."""
    if any(folder.name.startswith("processors") for folder in processors(case)):
        return "podstep does not read collated files. Run `reconstructPar`."
    if (absent := absent_processor(case)) is not None:
        return f"there is no folder processor{absent}. Copy it here, or remove the others."
    return None


def _load(path: Path, decomposed: bool, version: str, time: float, keys: Keys) -> Instant:
    # A field that VTK cannot parse should be in the way only if it is asked for.
    with errors_raised(path, ignored=keys is None, forget=_reader.cache_clear):
        reader, regions = _reader(path, decomposed, version)
        for kind in ("Cell", "Point"):
            for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")()):
                name = getattr(reader, f"Get{kind}ArrayName")(index)
                wanted = keys is None or (kind.lower(), name) in keys
                getattr(reader, f"Set{kind}ArrayStatus")(name, int(wanted))
        reader.UpdateTimeStep(time)
    parts = []
    for block in blocks_in(path, reader.GetOutputDataObject(0), keys):
        mesh = block.mesh
        assert mesh is not None
        ids, zones = regions[next((name for name in mesh.regions if name in regions), "")]
        if all(len(numbers) == mesh.count(location) for location, numbers in ids.items()):
            block = replace(block, ids=ids)
        if all(cells.max(initial=0) < mesh.count("cell") for *_, cells in zones):
            block = replace(block, mesh=with_regions(mesh, zones))
        parts.append(replace(in_global_order(block) if block.ids else block, ids={}))
    return merged(parts, weld=False)


@lru_cache(maxsize=2)
def _reader(path: Path, decomposed: bool, _version: str) -> tuple[Any, dict[str, Any]]:
    """Return VTK's reader, which holds the mesh, and each region's global ids and zones."""
    from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

    reader = vtkPOpenFOAMReader()
    # Only the folder of this name matters. The file need not exist.
    reader.SetFileName(str(path / "case.foam"))
    reader.SetCaseType(int(not decomposed))
    reader.SetCreateCellToPoint(False)
    reader.SetSkipZeroTime(False)
    if hasattr(reader, "SetDecomposePolyhedra"):
        reader.SetDecomposePolyhedra(False)
    reader.UpdateInformation()
    folders = processors(path) if decomposed else [path]
    # The folder that has come furthest tells which regions are solved.
    regions = regions_of(max([path, *processors(path)], key=lambda f: len(time_folders(f))))
    for index in range(reader.GetNumberOfPatchArrays()):
        region, _, patch = (name := reader.GetPatchArrayName(index)).strip("/").rpartition("/")
        reader.SetPatchArrayStatus(name, int(patch == "internalMesh" and region in regions))
    return reader, {
        region: (global_ids(folders, region) if decomposed else {}, [*cell_zones(folders, region)])
        for region in regions
    }
