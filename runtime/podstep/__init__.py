"""Replay a podstep bundle with numpy and onnxruntime alone."""

from podstep.errors import ExtrapolationWarning, PodstepError

__all__ = ["ExtrapolationWarning", "PodstepError"]
