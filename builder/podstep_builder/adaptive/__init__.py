"""Spending runs where they help."""

from podstep_builder.adaptive.budget import gather_adaptively
from podstep_builder.adaptive.proposals import next_runs

__all__ = ["gather_adaptively", "next_runs"]
