"""Turn a surrogate into the one file that the runtime loads."""

from podstep_builder.bundle.writer import write_bundle

__all__ = ["write_bundle"]
