"""Replay a podstep bundle with numpy and onnxruntime alone."""

from podstep.derivatives import Linearization
from podstep.errors import ExtrapolationWarning, PodstepError
from podstep.model import Model, load
from podstep.observer import Observer
from podstep.run import Run
from podstep.simulation import SavedState, Simulation
from podstep.trust import Status

__all__ = [
    "ExtrapolationWarning",
    "Linearization",
    "Model",
    "Observer",
    "PodstepError",
    "Run",
    "SavedState",
    "Simulation",
    "Status",
    "load",
]
