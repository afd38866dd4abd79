"""A cached property that takes no lock, as Python's own is from 3.12 on.

In 3.11 that holds one lock for all objects while it computes, which a child that is forked meanwhile would never get.
So threads may each compute a value, and whoever starts them works out beforehand what is dear.
"""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute = compute
            self.__doc__ = compute.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self._name = name

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = vars(instance)[self._name] = self._compute(instance)
            return value


__all__ = ["cached_property"]
