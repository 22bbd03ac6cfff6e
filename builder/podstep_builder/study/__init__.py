"""What to build: the study and its settings."""

from podstep_builder.study.loading import load_study
from podstep_builder.study.study import Study

__all__ = ["Study", "load_study"]
