"""Write a file so that a reader sees either all of the old one or all of the new one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from podstep.errors import PodstepError


@contextmanager
def replacing(target: Path | str) -> Iterator[Path]:
    """Yield a path beside `target` to write to, and rename it to `target` if all goes well.

    The path has the target's suffix, for writers that go by it. Missing folders are made.
    """
    # Resolved, so that a link keeps pointing at the file instead of being replaced by it.
    final = Path(os.path.realpath(target))
    if final.exists() and not final.is_file():
        kind = "a folder" if final.is_dir() else "not a regular file"
        raise PodstepError(f"Cannot write {target}: it is {kind}. Give the name of a file.")
    draft = final.with_name(f".{final.stem[:40]}.{secrets.token_hex(6)}.partial{final.suffix}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(final)
    except OSError as error:
        raise PodstepError(
            f"Cannot write {target}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check the folder's permissions and free space, or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_bytes(target: Path | str, content: bytes) -> None:
    """Replace `target` with this content."""
    with replacing(target) as draft:
        draft.write_bytes(content)


def write_text(target: Path | str, text: str) -> None:
    """Replace `target` with this text, in UTF-8 and with its line ends as they are."""
    write_bytes(target, text.encode())
