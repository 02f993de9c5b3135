"""Type aliases shared by every package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Loadings: TypeAlias = tuple[Array, Array]
SampleShape: TypeAlias = tuple[int, int] | None
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
