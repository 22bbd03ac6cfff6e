"""Text as people save it: encodings, tables, names and paths. Any stage may import this."""

from podstep_builder.text.decoding import read_text
from podstep_builder.text.names import (
    folded,
    listed,
    match_name,
    natural_key,
    split_unit,
    suggestion,
    units_differ,
)
from podstep_builder.text.paths import locate
from podstep_builder.text.table import Table

__all__ = [
    "Table",
    "folded",
    "listed",
    "locate",
    "match_name",
    "natural_key",
    "read_text",
    "split_unit",
    "suggestion",
    "units_differ",
]
