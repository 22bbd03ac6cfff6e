"""From a source of runs to a pool."""

from pathlib import Path

from podstep_builder.basis.compress import compress
from podstep_builder.basis.pool import Pool
from podstep_builder.basis.pooling import pool_runs
from podstep_builder.progress import Progress, silent
from podstep_builder.runs.run import Source


def gather(
    source: Source,
    *,
    tolerance: float = 1e-4,
    cache: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Pool:
    """Solve or read the runs, compress each, and merge them."""
    runs = []
    for case in source.cases:
        run = case.load()
        runs.append(compress(run))
        progress("Solving", len(runs), len(source.cases))
    return pool_runs(source, run.layout, runs.__getitem__, tolerance, progress)
