"""Open a bundle, which may come from anyone. `docs/bundle-format.md` describes the format."""

from podstep.bundle.reader import Bundle, open_bundle

__all__ = ["Bundle", "open_bundle"]
