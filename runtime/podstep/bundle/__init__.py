"""Open a bundle, which may come from anyone. The format is in docs/reference/bundle-format.md."""

from podstep.bundle.reader import Bundle, open_bundle

__all__ = ["Bundle", "open_bundle"]
