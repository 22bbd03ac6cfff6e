"""Numbers and counts as the summary and the report write them."""

from collections.abc import Sequence


def scientific(value: float | None) -> str:
    """Return a relative error as 2.4e-4. None, as in the JSON figures, is a divergence."""
    if value is None or not abs(value) < 1e300:
        return "diverged"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{value:#.2g}" if 0.1 <= value < 9.95 else f"{mantissa}e{int(exponent)}"


def physical(value: float | None, unit: str) -> str:
    """Return an error in a field's own unit, such as 0.031 K."""
    return "diverged" if value is None else f"{value:.3g} {'' if unit == '1' else unit}".strip()


def counted(count: int, noun: str) -> str:
    """Return "1 run" or "1,200 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def file_size(size: int) -> str:
    """Return a number of bytes in KiB or MiB."""
    return f"{max(size / 2**10, 1):.0f} KiB" if size < 2**20 else f"{size / 2**20:,.1f} MiB"


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows as lines, their cells aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def printable(text: str) -> str:
    """Replace the control characters that could drive a terminal or break a picture's XML."""
    return "".join(c if c.isprintable() or c in "\n\u00a0\u3000" else "\ufffd" for c in text)
