"""Where a table's header is, among titles, comments and units."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from podstep_builder.text.names import folded, split_unit
from podstep_builder.text.numerals import is_number

Row = tuple[int, list[str]]
"""The number of a line, from 1, and its cells."""

_CELLS_JUDGED = 50
_SYMBOL = re.compile(
    r"[GMkhcdmuµμn]?(?:[msgAKNJWVCFTHSLlΩ]|Pa|Hz|bar|mol|rad|[Oo]hm|Wh|Nm|Pas|mK|kgK)"
    r"|h|hr|min|sec|seconds|d|deg[CF]?|rpm|psi|atm|ft|lbf?|ppm"
)


def find_header(top: Sequence[Row], expected: Collection[str]) -> tuple[tuple[str, ...], int, int]:
    """Return the header if there is one, the number of columns, and the first line of values."""
    plain = [row for row in top if not _is_comment(row[1])] or top
    # Of equally common widths the last wins, since titles come first.
    width = Counter(len(cells) for _, cells in reversed(plain)).most_common(1)[0][0]
    index = _expected_row(top, expected, width)
    if index is None:
        index = _likely_row(top, width)
    if index is None:
        first = next((line for line, cells in plain if all(map(is_number, cells[:2]))), plain[0][0])
        return (), width, first
    header = top[index][1]
    # `#` alone may also be the name of a column that counts the rows.
    if header[0] != "#" or len(header) != width:
        header = _uncommented(header)
    if index + 2 < len(top) and _are_units(top[index + 1][1], header, top[index + 2][1]):
        index += 1
        units = [unit.strip("[]()") for unit in top[index][1]] + [""] * len(header)
        header = [
            f"{name} [{unit}]" if unit not in ("", "-") and not split_unit(name)[1] else name
            for name, unit in zip(header, units, strict=False)
        ]
    first = top[index + 1][0] if index + 1 < len(top) else top[index][0] + 1
    return tuple(" ".join(name.split()) for name in header), len(header), first


def _expected_row(top: Sequence[Row], expected: Collection[str], width: int) -> int | None:
    wanted = {folded(name) for name in expected}
    found = [
        (len(cells) >= width, not _is_comment(cells), hits, index)
        for index, (_, cells) in enumerate(top)
        if (hits := len(wanted & _names(_uncommented(cells))))
    ]
    # A line of a preamble, such as `Time,14:54`, is narrower than the table or has a rival.
    if found and (max(found)[0] or (max(found)[1] and not _likely_row(top, width))):
        return max(found)[-1]
    return None


def _likely_row(top: Sequence[Row], width: int) -> int | None:
    """Return the last row of text before the values, or the first row if it has a corner cell."""
    texts: list[int] = []
    for index, (_, cells) in enumerate(top):
        judged = cells[:_CELLS_JUDGED]
        if _is_comment(cells):
            texts = [index] if len(_uncommented(cells)) == width else texts
        elif not any(map(is_number, judged)):
            texts += [index] if len(cells) >= width else []
        elif len(cells) >= width or all(map(is_number, judged)):
            below = top[index + 1][1] if index + 1 < len(top) else [""]
            if not texts and not is_number(cells[0]) and is_number(below[0]):
                return index
            break
    else:
        return texts[0] if texts else None
    if len(texts) > 1 and _are_units(top[texts[-1]][1], top[texts[-2]][1], top[index][1]):
        return texts[-2]
    return texts[-1] if texts else None


def _are_units(cells: list[str], header: list[str], values: list[str]) -> bool:
    """Whether a row has a unit over every number, and nothing much over the other cells."""
    if _is_comment(cells) or len(cells) > len(header) or any(map(is_number, cells[:_CELLS_JUDGED])):
        return False
    pairs = list(zip(cells[:_CELLS_JUDGED], values, strict=False))
    if all(not cell or cell[0] + cell[-1] in ("[]", "()") for cell, _ in pairs):
        return True
    return len(header) > 1 and all(
        _is_unit(cell) if is_number(value) else cell in ("", "-") for cell, value in pairs
    )


def _is_unit(cell: str) -> bool:
    return all(map(_SYMBOL.fullmatch, re.findall(r"[^\W\d_²³]+", cell)))


def _names(cells: list[str]) -> set[str]:
    judged = cells[: 20 * _CELLS_JUDGED]
    return {folded(name) for cell in judged for name in (cell, split_unit(cell)[0])}


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%"))


def _uncommented(cells: list[str]) -> list[str]:
    """`numpy.savetxt` and COMSOL write the header as a comment."""
    if not _is_comment(cells):
        return cells
    first = cells[0].lstrip("#% ")
    return [first, *cells[1:]] if first else cells[1:]
