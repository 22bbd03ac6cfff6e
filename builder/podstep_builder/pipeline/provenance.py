"""What a bundle records of its making: no clock time and no path, so that its bytes repeat."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep_builder.basis.pool import Pool
from podstep_builder.fit.result import Fit
from podstep_builder.study.settings import FitSettings


def provenance(pool: Pool, fit: Fit, settings: FitSettings, *, paper: bool) -> dict[str, Any]:
    """Return the record, as JSON values."""
    return {
        "podstep": version("podstep"),
        "recipe": "paper" if paper else "default",
        "settings": settings.model_dump(mode="json", exclude_none=True),
        "choices": dict(fit.choices),
        "runs": len(pool.runs),
        "fitted_runs": len(fit.fitted),
        "inner_product": pool.layout.weights_origin,
        "noise": fit.noise,
        "singular_values": fit.basis.singular_values[: 2 * fit.basis.rank + 20].tolist(),
    }


def recorded_singular_values(record: Mapping[str, Any]) -> Array:
    """Return those of the record, or none: a bundle from elsewhere may record anything."""
    values = record.get("singular_values")
    sound = isinstance(values, list) and all(type(v) is float and v >= 0 for v in values)
    return np.array(values if sound else [], dtype=float)
