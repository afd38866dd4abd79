"""Which members of a class are promised to users. The rest serve other modules of octmesh, and may change."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def promises(names: str) -> Callable[[Class], Class]:
    """Let `dir` of an instance list just these members, and those that its bases promise.

    A class that has no other members without an underscore does not need this.
    """

    def apply(cls: Class) -> Class:
        promised = {*names.split(), *(name for base in cls.__mro__ for name in vars(base).get("_promised", ()))}
        cls._promised = promised  # type: ignore[attr-defined]
        cls.__dir__ = lambda _: sorted(promised)  # type: ignore[assignment, method-assign, misc]
        return cls

    return apply
