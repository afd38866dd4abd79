"""The kernels of the modules that have been imported. Declaring one needs no numba."""

from collections.abc import Callable
from typing import Any

# By its full name: the function, and whether it allocates.
declared: dict[str, tuple[Callable[..., Any], bool]] = {}
