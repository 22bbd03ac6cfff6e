"""XML, within limits. No entity, schema or address outside the file is ever fetched."""

import re
from pathlib import Path
from typing import Any

from podstep.errors import PodstepError
from podstep_builder.text import read_text

MAX_TAGS = 2_000_000
MAX_ATTRIBUTES = 10_000_000
MAX_DEPTH = 50


def read_xml(path: Path) -> Any:
    """Return the root element."""
    from lxml import etree

    text = re.sub(r"^\s*(<\?xml[^>]*>)?", "", read_text(path), count=1)
    if text.count("<") > MAX_TAGS or text.count("=") > MAX_ATTRIBUTES:
        raise PodstepError(
            f"{path} has more than {MAX_TAGS:,} tags or {MAX_ATTRIBUTES:,} attributes, the limits "
            "for XML. Save fewer times."
        )
    parser = etree.XMLParser(
        # Old XDMF files name their data file by an entity. libxml2 bounds how far those expand,
        # but not in every version if it is told to allow long texts.
        resolve_entities="internal",
        huge_tree="<!ENTITY" not in text,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    try:
        return etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError as error:
        raise PodstepError(
            f"{path} is not well-formed XML, or is past a limit: {error.msg}. "
            "If the solver was stopped, close the open tags at the end of the file."
        ) from None
