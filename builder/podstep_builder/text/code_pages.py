"""Which code page a text is in, when it is not UTF-8.

The usual detectors need sentences, and take a few Chinese names for Korean.
"""

import codecs
import re
from pathlib import Path

from podstep.errors import PodstepError

# What Windows saves as "ANSI" in scripts other than Latin, with the commonest letters of each as
# bytes. Of two that fit equally well the first is taken.
_COMMON = {
    "cp1251": rb"[\xe0\xe2\xe4\xe5\xe8\xea-\xf3\xfb\xfc\xff]",
    "cp1253": rb"[\xdc-\xdf\xe1\xe5\xe7\xe9-\xed\xef-\xf5\xfc-\xfe]",
    "cp949": rb"(?:[\xb0-\xc8][\xa1-\xfe])",
    "gb18030": rb"(?:[\xa1-\xa3\xb0-\xd7][\xa1-\xfe])",
    "cp932": rb"(?:[\x81-\x83\x88-\x98][\x40-\xfc])",
    "cp950": rb"(?:[\xa1-\xc6][\x40-\x7e\xa1-\xfe])",
}
_FEWEST_KOREAN = 8
"""Bytes. All Korean letters are common in Chinese too, so a word or two do not tell."""
_SYMBOLS = re.compile(rb"[\xb0-\xb3\xb5\xb7]+(?=[\x00-\x7f]|$)")
_SAMPLE = 2**20


def code_page(raw: bytes, path: Path) -> tuple[str, bool]:
    """Return the encoding, and whether a comment at the top declares it, as in Python."""
    if declared := re.match(rb"(?:[^\n]*\n)?[ \t]*#[^\n]*?coding\s*[:=]\s*([-\w]+)", raw[:400]):
        try:
            return codecs.lookup(name := declared[1].decode()).name, True
        except LookupError:
            raise PodstepError(f"{path}: the encoding `{name}` is unknown. Use UTF-8.") from None
    # In Latin script accents stand among plain letters. Other scripts have whole words of others.
    sample = raw[:_SAMPLE]
    words = re.findall(rb"(?:[\x80-\xff][\x40-\x7e]?){2,}", sample)
    words = [
        w
        for w in words
        if len(w) > 3 and re.search(rb"[\x80-\xff]{3}|[\x81-\x90\x95\x98]", _SYMBOLS.sub(b"", w))
    ]
    if 2 * _high(b"".join(words)) <= _high(sample):
        return "cp1252", False
    pages = [p for p in _COMMON if p != "cp949" or sum(map(len, words)) >= _FEWEST_KOREAN]
    return min(pages, key=lambda page: _high(re.sub(_COMMON[page], b"", b" ".join(words)))), False


def _high(raw: bytes) -> int:
    return len(re.findall(rb"[\x80-\xff]", raw))
