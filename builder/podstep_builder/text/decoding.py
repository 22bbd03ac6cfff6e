"""Bytes to text, whatever editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.text.code_pages import code_page

MAX_BYTES = 2**30
MAX_LINES = 5_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path | str) -> str:
    """Return a file's text, with `\\n` for every line end and no byte-order mark."""
    return decoded(Path(path))[0]


def decoded(path: Path) -> tuple[str, tuple[str, ...]]:
    """Return a file's text, and a note if its encoding had to be guessed."""
    raw = read_bytes(path, MAX_BYTES)
    notes: tuple[str, ...] = ()
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise PodstepError(
                f"{path}: byte {error.start} is not {encoding.upper()}, which the file begins in. "
                "Save it again as UTF-8."
            ) from None
        # Digits and separators are the same in every code page: only names can come out wrong.
        page, declared = code_page(raw, path)
        text = raw.decode(page, errors="replace")
        name = page.replace("cp12", "Windows-12")
        note = (
            f"{path.name} is not UTF-8 and was read as {name}. If a name looks wrong, save the "
            f"file as UTF-8, or begin it with a line such as `# encoding: cp1250`."
        )
        notes = () if declared else (note,)
    del raw
    # DOS programs end a file with Ctrl-Z, and some loggers pad it with zeros.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise PodstepError(f"{path} is not a text file. Export it as CSV or plain text.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise PodstepError(
            f"{path} has more than {MAX_LINES:,} lines, the limit for text. "
            "Save large data as .npz or HDF5."
        )
    return text, notes


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's bytes, unless it has more than `limit`."""
    try:
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                # A pipe or a device has no size, and may have no end.
                raw = file.read(size or min(limit, 2**26) + 1)
            if size or len(raw) <= min(limit, 2**26):
                return raw
    except FileNotFoundError:
        raise PodstepError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise PodstepError(f"{path} cannot be read: {error.strerror}.") from None
    raise PodstepError(
        f"{path} is larger than {limit // 2**20:,} MiB, the limit for this kind of file. "
        "Save large data as .npz or HDF5."
    )


def loosely_decoded(raw: bytes) -> str:
    """Return the text of a file's first bytes, which is enough to tell its kind."""
    return raw.decode(_marked_encoding(raw) or "utf-8", errors="replace").replace("\ufeff", "")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each Latin letter and digit.
    even, odd = raw[0:1024:2], raw[1:1024:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None
