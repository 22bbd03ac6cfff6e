"""A bundle as an FMU in FMI 2 or 3: for co-simulation, and if continuous for Model Exchange."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

from podstep.bundle import Bundle
from podstep.errors import PodstepError
from podstep.surrogate import Precision
from podstep_builder.atomic import replacing
from podstep_builder.exports.c.names import prefix
from podstep_builder.exports.fmu.binaries import fmu_binaries
from podstep_builder.exports.fmu.sources import fmu_sources

__all__ = ["write_fmu"]


def write_fmu(
    bundle: Bundle,
    path: Path | str,
    *,
    name: str,
    field: bool = True,
    version: int = 2,
    precision: Precision | None = None,
) -> None:
    """Write an FMU with its sources, and with binaries for Linux, Windows and macOS."""
    # Entered first, so that a bad path is refused before the compiler runs.
    with replacing(path) as draft:
        members = fmu_sources(bundle, name=name, field=field, version=version, precision=precision)
        write_archive(members | fmu_binaries(members, prefix(name), version), draft)


def write_archive(members: Mapping[str, bytes], path: Path) -> None:
    """Write a zip with no dates in it, and without ZIP64, which many hosts cannot read."""
    try:
        with zipfile.ZipFile(path, "w", allowZip64=False) as archive:
            for name, content in members.items():
                entry = zipfile.ZipInfo(name)
                entry.create_system = 3  # Unix, which gives the permissions their meaning.
                entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    except zipfile.LargeZipFile:
        raise PodstepError("The FMU would be over 2 GiB. Export it with --no-field.") from None
