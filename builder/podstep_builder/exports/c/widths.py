"""Copies of the hot C for wider vectors, among which the compiled code chooses as it runs."""

import re
from dataclasses import dataclass, field

_DEFINED = re.compile(r"(?m)^(?:#define |typedef \w+ |(?:KERNEL|APART) [\w ]+ \*?)(\w+)")


@dataclass
class Widths:
    """Collects what the templates put between `filter each_width` and `endfilter`."""

    texts: list[str] = field(default_factory=list)

    def collect(self, text: str) -> str:
        """Return the text, and declare the copies of those functions that WIDEST may choose."""
        self.texts.append(text)
        chosen = dict.fromkeys(re.findall(r"(?m)^APART \w+ (\w+)", text))
        return text + "".join(f"COPIED({name})\n" for name in chosen)

    def copy(self, suffix: str) -> str:
        """Return all that was collected, with this suffix on each name that it defines."""
        text = re.sub(r"(?s) */\*.*?\*/", "", "\n".join(self.texts))
        names = "|".join({"TARGET", "VECTOR_BYTES", *_DEFINED.findall(text)})
        renamed = re.sub(rf"\b({names})\b", rf"\1_{suffix}", text)
        return re.sub(r"\n\n+", "\n\n", renamed).strip()
