"""The processor's bit-counting instructions, for use inside kernels. They take and give int64. A zero has 64 zeros."""

import functools
from collections.abc import Callable
from typing import Any, cast


class _Instruction:
    """As with a helper, numba is needed only once it asks for the type."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def _numba_type_(self) -> Any:
        return _dispatcher(self._name)._numba_type_


@functools.cache
def _dispatcher(name: str) -> Any:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

    from octmesh.base.jit.kernels import helper_dispatcher

    is_zero_undefined = [] if name == "ctpop" else [ir.Constant(ir.IntType(1), 0)]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, name)(arguments[0], *is_zero_undefined)

    instruction = intrinsic(lambda _, value: (types.int64(types.int64), emit))
    return helper_dispatcher(lambda value: instruction(value), is_inlined=True)


count_ones, trailing_zeros, leading_zeros = (
    cast(Callable[[Any], int], _Instruction(name)) for name in ("ctpop", "cttz", "ctlz")
)
