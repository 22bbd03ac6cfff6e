"""Results on standard output. Progress, warnings and mistakes on standard error."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TextIO

from podstep_builder.extras import EXTRA_OF, import_failure
from podstep_builder.progress import Progress
from podstep_builder.report.wording import printable


def show(text: str) -> None:
    """Print a result."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print a message."""
    _write(text, sys.stderr)


@contextmanager
def mistakes_explained() -> Iterator[None]:
    """End with a message and status 2 on anything that the user can mend."""
    from podstep import PodstepError

    def warn(message: object, *where: Any, **more: Any) -> None:
        tell(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            yield
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except KeyboardInterrupt:
        _stop("Interrupted. A build that is run again carries on from its finished runs.", 130)
    except PodstepError as error:
        _stop(f"error: {error}")
    except OSError as error:
        _stop(
            f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}"
        )
    except MemoryError:
        _stop("error: out of memory. Ask for fewer --jobs, fields or steps.")
    except ImportError as error:
        if (module := str(error.name).partition(".")[0]) not in EXTRA_OF:
            raise
        _stop(import_failure("error: this", module, error))


@contextmanager
def progress_shown() -> Iterator[Progress]:
    """Yield a callback that draws a bar for each stage, or writes lines to a log."""
    if not sys.stderr.isatty():
        yield _progress_lines()
        return
    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        refresh_per_second=4,
    )
    tasks: dict[str, progress.TaskID] = {}

    def draw(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(printable(stage))
        bars.update(tasks[stage], completed=done, total=total)

    with bars:
        yield draw


def _progress_lines() -> Progress:
    quarters: dict[str, int] = {}

    def log(stage: str, done: int, total: int) -> None:
        quarter = 4 * done // max(total, 1)
        if quarters.get(stage) != quarter:
            quarters[stage] = quarter
            tell(f"{stage}: {done}/{total}")

    return log


def _stop(message: str, status: int = 2) -> NoReturn:
    tell(message)
    sys.exit(status)


def _write(text: str, stream: TextIO) -> None:
    # A console in a legacy code page cannot show every name, and that is no reason to fail.
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)
