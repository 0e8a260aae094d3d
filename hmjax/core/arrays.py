"""Names for the array types that pass between modules."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = Any
"""A NumPy or a JAX array, in code that serves both."""
Named: TypeAlias = Mapping[str, Numbers]
Tree: TypeAlias = Any
"""Arrays, nested in dicts, lists and tuples."""
