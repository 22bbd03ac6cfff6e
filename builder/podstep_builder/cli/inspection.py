"""`podstep inspect`: what a bundle holds, or what the readers find in data."""

import json
import sys
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from podstep.bundle import open_bundle
from podstep.bundle.archive import MANIFEST
from podstep_builder.report.wording import columns, counted, file_size, scientific

STEADY = "none: a steady sweep"


def inspection(path: str, fields: Sequence[str], data: Mapping[str, Any], *, as_json: bool) -> str:
    """Return the text to print. `data` says how to read files that are not a bundle."""
    if _is_bundle(Path(path)):
        facts, text = _bundle_facts(path), _bundle_text
    else:
        from podstep_builder.pipeline.sources import open_origin
        from podstep_builder.runs.readers import describe

        # A study's first run is solved, and what its solver prints is no result.
        with redirect_stdout(sys.stderr):
            facts, text = describe(open_origin(path, fields, data).source), _data_text
    return json.dumps(facts, indent=1) if as_json else text(facts)


def _is_bundle(path: Path) -> bool:
    if path.suffix.lower() == ".podstep" or (path / MANIFEST).is_file():
        return True
    # The folder of a build is none, but opening it as one says which file is.
    if (path / "model.podstep").is_file() and (path / "report.json").is_file():
        return True
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return any(name.rpartition("/")[2] == MANIFEST for name in archive.namelist())
    return False


def _bundle_facts(path: str) -> dict[str, Any]:
    bundle = open_bundle(path)
    # The manifest has already had its infinities made into JSON numbers.
    facts = {
        key: bundle.manifest.get(key, v) for key, v in asdict(bundle.compact.description).items()
    }
    return {
        "format_version": bundle.manifest["format_version"],
        **facts,
        "rank": bundle.compact.stepper.rank,
        "state_size": bundle.compact.stepper.state_size,
        # Asking for the space verifies it, so that a damaged bundle is not shown as sound.
        "has_field": bundle.space is not None,
        "has_bands": bundle.compact.has_bands,
        "bytes": sum(member["size"] for member in bundle.manifest["members"].values()),
        "fingerprint": bundle.fingerprint,
    }


def _bundle_text(facts: Mapping[str, Any]) -> str:
    unit, accuracy = f" {facts['time_unit']}".rstrip(), facts["accuracy"]
    error = "unknown: no run could be held out"
    if accuracy:
        error = (
            f"mean {scientific(accuracy['mean'])}, worst {scientific(accuracy['max'])}, "
            f"on {counted(accuracy['runs'], 'unseen run')} ({accuracy['method']})"
        )
        if moved := accuracy.get("of_movement"):
            error += f"; against their movement, {' and '.join(map(scientific, moved))}"
    trusted = "" if facts["trusted_steps"] is None else ", and trusted no further"
    overview = [
        ["bundle", f"{facts['name']}, {file_size(facts['bytes'])}, {facts['precision']}"],
        ["error", error],
        ["bands", "95% intervals for the outputs" if facts["has_bands"] else "none"],
        ["state", f"{facts['state_size']}, of which {counted(facts['rank'], 'mode')}"],
        ["step", f"{facts['dt']:g}{unit}, from {facts['start_time']:g}{unit}"],
        ["horizon", f"{counted(facts['horizon'], 'step')}{trusted}"],
    ]
    if not facts["horizon"]:
        overview[-2:] = [["times", STEADY]]
    rows = [_row(kind, v) for kind in ("parameter", "input", "output") for v in facts[f"{kind}s"]]
    for field in facts["fields"]:
        components = field.get("components", 1)
        size = _size((field["stop"] - field["start"]) // components, field)
        left_out = "" if facts["has_field"] else ", left out"
        rows.append(["field", field["name"], size + left_out, field["unit"]])
    return _page(overview, rows, facts["notes"], facts["warnings"])


def _data_text(facts: Mapping[str, Any]) -> str:
    times, mesh = facts["times"], facts["mesh"]
    span = f"{times['first']:g} to {times['last']:g} {times['unit']}".rstrip()
    step = "uneven steps" if times["step"] is None else f"steps of {times['step']:g}"
    shape = "none"
    if mesh:
        shape = f"{counted(mesh['points'], 'point')}, {counted(mesh['cells'], 'cell')}"
        shape += f", {counted(mesh['dimension'], 'coordinate')}"
    size = f"{counted(facts['entries'], 'value')} a snapshot, {file_size(facts['bytes_per_run'])}"
    overview = [
        ["data", f"{facts['name']}, {counted(facts['runs'], 'run')}"],
        ["times", f"{times['count']:,}, from {span}, in {step}" if times["count"] > 1 else STEADY],
        ["size", f"{size} a run"],
        ["mesh", shape],
        ["inner product", facts["inner_product"]],
    ]
    rows = [[*_row(kind, v), ""] for kind in ("parameter", "input") for v in facts[f"{kind}s"]]
    rows += [[*_row("field", f), _size(f["nodes"], f)] for f in facts["fields"]]
    first = ["Times and fields are those of the first run."] if facts["runs"] > 1 else []
    return _page(overview, rows, [*first, *facts["notes"]])


def _row(kind: str, variable: Mapping[str, Any]) -> list[str]:
    span = f"{variable['minimum']:.6g} to {variable['maximum']:.6g}"
    levels = " or ".join(variable.get("levels", ()))
    return [kind, variable["name"], levels or span, variable["unit"]]


def _size(nodes: int, field: Mapping[str, Any]) -> str:
    components = field.get("components", 1)
    size = counted(nodes, field.get("location", "point"))
    return size if components == 1 else f"{size}, {components} components"


def _page(
    overview: list[list[str]], rows: list[list[str]], notes: list[str], warnings: Sequence[str] = ()
) -> str:
    remarks = [*(f"Warning: {text}" for text in warnings), *(f"Note: {note}" for note in notes)]
    parts = [columns(overview), columns(rows), "\n".join(remarks)]
    return "\n\n".join(part for part in parts if part)
