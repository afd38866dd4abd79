"""The only way that octmesh compiles loops: `kernel` for those called from Python, `helper` inside them.

Kernels release the GIL, never use fast math, compile on first use and are cached on disk. numba is imported only
once a kernel is called, and a helper is set up only once a kernel is compiled with it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from octmesh.base.jit.declared import declared
from octmesh.base.system import forks

Function = TypeVar("Function", bound=Callable[..., Any])


# Wraps an index that cannot be negative, which spares a hot loop the test for counting from the end.
unsigned = cast(Callable[[int], int], np.uint64)
# Widens a narrow integer, or reads an unsigned word as signed. numba's own `int` does neither.
signed = cast(Callable[[int], int], np.int64)


def kernel(function: Function) -> Function:
    """A function that Python calls. It takes all its arrays as arguments."""
    return _compiled_on_use(function, allocates=False)


def allocating_kernel(function: Function) -> Function:
    """A kernel that makes arrays. It counts references to every view, which costs time to compile and to run."""
    return _compiled_on_use(function, allocates=True)


def helper(function: Function) -> Function:
    """A function that is inlined into kernels. It cannot allocate, and Python cannot call it."""
    return cast(Function, _Helper(function, is_inlined=True))


def rare_helper(function: Function) -> Function:
    """A helper that is called, not inlined. For a long one that seldom runs, each copy would only cost compile time."""
    return cast(Function, _Helper(function, is_inlined=False))


class _Helper:
    """numba takes an object with this attribute for what that describes."""

    def __init__(self, function: Callable[..., Any], *, is_inlined: bool) -> None:
        self._function, self._is_inlined = function, is_inlined
        self._dispatcher: Any = None

    @property
    def _numba_type_(self) -> Any:
        from octmesh.base.jit import kernels

        self._dispatcher = self._dispatcher or kernels.helper_dispatcher(self._function, is_inlined=self._is_inlined)
        return self._dispatcher._numba_type_


def _compiled_on_use(function: Function, *, allocates: bool) -> Function:
    if function.__closure__:
        raise TypeError(f"the kernel {function.__qualname__} must be defined at its module's top, to have a name")
    name = f"{function.__module__}.{function.__qualname__}"
    declared[name] = function, allocates

    @functools.cache
    def loaded() -> Any:
        with forks.postponed():
            from octmesh.base.jit import kernels

        return kernels.of(name, function, allocates=allocates)

    @functools.wraps(function)
    def call(*arguments: object) -> Any:
        return loaded().dispatcher(*arguments)

    return cast(Function, call)
