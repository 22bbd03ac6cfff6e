"""Parse TOML as people type it."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from podstep import PodstepError

# Literal strings and comments, basic strings, and the wide or fixed spaces of web pages.
_TOKEN = re.compile(r"""'[^'\n]*'|#.*|"[^"\n]*"|[^\S \t\n]""")
_HINTS = (
    ("^```", "Remove the Markdown fence."),
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Use straight quotes, ".'),
    ("[\u2212\u2013]", "Use a plain hyphen as the minus sign."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, and lists in [brackets]."),
    (r"\[.*;", "Separate the entries of a list with commas."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"(?<![\w.\"'])\.\d|\d\.(?!\d)", "Put a digit on each side of a decimal point."),
    (r"=\s*(?!true|false)[A-Za-z]", "Put text in quotes."),
    (r"\\", "Write a path with / or in 'single quotes'."),
)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Return the document, or raise an error that shows the line and guesses the remedy."""
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(_TOKEN.sub(_repaired, text))
    except RecursionError:
        raise PodstepError(f"{path}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        message = f"{path} is not valid TOML: {error}."
        if found := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(found[1]) - 1].strip()[:200]
            hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
            message += f"\n    {line}\n{next(hints, '')}"
        raise PodstepError(message.rstrip()) from None


def _repaired(match: re.Match[str]) -> str:
    """Read "C:\\Users\\me" as it was meant, where TOML would refuse it for its escapes."""
    string = match[0]
    if string.isspace():
        return " "
    if not string.startswith('"') or "\\" not in string:
        return string
    try:
        tomllib.loads(f"key = {string}")
    except ValueError:
        return string.replace("\\", "\\\\")
    return string


def as_typed(path: str) -> str:
    """Undo TOML's escapes in a path: "mesh\\block.msh" was not meant to hold a backspace."""
    escapes = {"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"}
    return path.strip(" ").translate(str.maketrans(escapes))
