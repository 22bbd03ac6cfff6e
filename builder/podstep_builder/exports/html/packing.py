"""Arrays as text that a page decodes."""

import base64

import numpy as np
from numpy.typing import ArrayLike


def packed(values: ArrayLike, dtype: str) -> str:
    """Return the values' bytes in base64, row after row."""
    return base64.b64encode(np.asarray(values).astype(f"<{dtype}").tobytes()).decode()
