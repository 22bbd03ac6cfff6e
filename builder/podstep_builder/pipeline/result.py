"""What a build or a validation hands back."""

from dataclasses import dataclass, field
from pathlib import Path

from podstep_builder.report.figures import Figures
from podstep_builder.report.summary import summary


@dataclass(frozen=True)
class Result:
    """The files, and what was measured. Print it for the summary."""

    bundle: Path
    report: Path | None
    """The HTML page, if one was written."""
    figures: Figures = field(repr=False)
    """As in `report.json`: `mean` and `max` are the errors, and `verdict` the judgement."""

    def __str__(self) -> str:
        return summary(self.figures)
