"""Replay a podstep bundle with numpy and onnxruntime alone."""

from podstep.errors import ExtrapolationWarning, PodstepError
from podstep.model import Model, load
from podstep.run import Run
from podstep.simulation import SavedState, Simulation
from podstep.trust import Status

__all__ = [
    "ExtrapolationWarning",
    "Model",
    "PodstepError",
    "Run",
    "SavedState",
    "Simulation",
    "Status",
    "load",
]
