"""`podstep sensors`: the places, as a table or as JSON."""

import json
from pathlib import Path
from typing import Any

import podstep
from podstep import PodstepError
from podstep_builder.pipeline.place_sensors import Place
from podstep_builder.report.wording import columns, printable


def coordinates(text: str) -> list[float]:
    """Return the point that `--at` names."""
    try:
        return [float(part) for part in text.strip("()[] ").split(",")]
    except ValueError:
        raise PodstepError(
            f"--at is `{text}`. Give coordinates with commas between them, such as 0.02,0.05."
        ) from None


def listing(places: list[Place], bundle: Path, out: Path | None, *, as_json: bool) -> str:
    """Describe the places, with their coordinates and their names in the new bundle."""
    model = podstep.load(out or bundle)
    points, sizes = model.points, {field.name: field.nodes for field in model.fields}
    rows: list[dict[str, Any]] = []
    for i, place in enumerate(places):
        rows.append({"output": model.outputs[i - len(places)].name, **place} if out else {**place})
        if "node" in place and points is not None and len(points) == sizes[place["field"]]:
            rows[-1]["at"] = points[place["node"]].tolist()
    if as_json:
        return json.dumps(rows, indent=1)
    keys = [k for k in ("output", "field", "component", "node", "at") if any(k in r for r in rows)]
    cells = [keys, *([_cell(row.get(key, "")) for key in keys] for row in rows)]
    return columns(cells)


def _cell(value: object) -> str:
    return (
        ", ".join(f"{x:.6g}" for x in value) if isinstance(value, list) else printable(str(value))
    )
