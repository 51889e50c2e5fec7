"""The squared magnitude, for JAX and NumPy arrays alike. Importing it does not import JAX."""

from typing import Any

import numpy as np


def squared(values: Any) -> Any:
    """Return `abs(values) ** 2` with no square root, and so with a finite gradient at zero."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values
