"""The offline stage of podstep: solve or read runs, fit a stepper, export it."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from podstep_builder.pipeline.build import build
    from podstep_builder.pipeline.export import export
    from podstep_builder.pipeline.place_sensors import place_sensors
    from podstep_builder.pipeline.validate import validate

__all__ = ["build", "export", "place_sensors", "validate"]

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `podstep --help` and a worker process load none of it.
    if name in __all__:
        return getattr(import_module(f"{__name__}.pipeline.{name}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
