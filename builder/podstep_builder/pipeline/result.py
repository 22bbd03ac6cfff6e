"""What a build or a validation hands back."""

from dataclasses import dataclass, field
from pathlib import Path

from podstep_builder.report.figures import Figures
from podstep_builder.report.summary import summary


@dataclass(frozen=True)
class Result:
    """The files, and what was measured. Print it for the summary."""

    bundle: Path
    """The model's file."""
    report: Path | None
    """The HTML page, if one was written."""
    figures: Figures = field(repr=False)
    """What `report.json` holds. `verdict` is the judgement, and `mean`, `max` and `of_movement` are
    the errors. `fields`, `outputs`, `runs` and `coefficients` break them down, and `next_runs` are
    the runs most worth solving. Also `gaps`, `notes`, `singular_values`, `long_rollout`, `model`
    and `cost`. In the file, the error of a replay that diverged is `null`."""

    def __str__(self) -> str:
        return summary(self.figures)
