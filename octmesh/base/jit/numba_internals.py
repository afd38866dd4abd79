"""All that octmesh takes from numba beyond its documented interface: private options, and patches to dispatchers.

They save time to compile, to load and to run, and never change a result. They are used only if `IS_KNOWN`, and plain
`njit` otherwise. So importing this module must touch nothing private.
"""

import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

import numba

# numba's type of each argument.
Signature: TypeAlias = tuple[Any, ...]

# Add a release once the tests pass on it, and raise the bound in pyproject.toml with it.
_KNOWN_VERSIONS = [(0, minor) for minor in range(61, 69)]
IS_KNOWN = numba.version_info.short in _KNOWN_VERSIONS

# These hold for any release.
PUBLIC_OPTIONS = {"nogil": True, "error_model": "numpy"}
_OPTIONS = {"no_cfunc_wrapper": True, "no_rewrites": True}
# What numba says of code that makes an array while reference counting is off.
_SIGNS_OF_ALLOCATION = ("NRT required", "Only accept returning of array passed into the function")
# Starts the name of the function that unpacks Python's arguments and calls the kernel.
_WRAPPER_PREFIX = "_ZN7cpython"


class UndeclaredAllocationError(Exception):
    """A mistake in octmesh's own code. It is none of numba's errors, which numba would wrap in pages of its own."""


def kernel_options(*, allocates: bool) -> dict[str, Any]:
    return _OPTIONS | {"_nrt": allocates, "pipeline_class": _pipelines().kernel}


def helper_options(*, is_inlined: bool) -> dict[str, Any]:
    """Reference counting is off: its atomic operations would cost more than most helpers do."""
    pipeline = _pipelines().helper if is_inlined else _pipelines().rare_helper
    return _OPTIONS | {"_nrt": False, "forceinline": is_inlined, "no_cpython_wrapper": True, "pipeline_class": pipeline}


def patch_kernel(dispatcher: Any, provide: Callable[[Signature], Signature]) -> None:
    """On meeting new types of arguments, have `provide` load or compile a signature that serves them, and name it."""
    _explain_allocations(dispatcher, "make it an @allocating_kernel, or pass the array in")
    served: set[Signature] = set()

    def entry_point_for(*arguments: object) -> Any:
        given = tuple(map(dispatcher.typeof_pyval, arguments))
        provided = provide(given)
        entry_point = dispatcher.overloads[provided].entry_point
        with _compiler_lock():
            if given not in served and given != provided:
                served.add(given)
                dispatcher._insert([argument._code for argument in given], entry_point, False)
        return entry_point

    dispatcher._compile_for_args = entry_point_for


def patch_helper(dispatcher: Any) -> None:
    _explain_allocations(dispatcher, "a @helper cannot, so make the array in an @allocating_kernel and pass it in")
    # numba would compile a helper anew for each constant that it is called with. Inlining makes use of those anyway.
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: template_for(tuple(map(numba.types.unliteral, given)), named)


def packed(dispatcher: Any, signature: Signature) -> bytes | None:
    """The machine code of a compiled signature. None if it holds addresses, which are of no use to another process."""
    from llvmlite.binding import parse_assembly
    from numba.core.serialize import dumps

    with _compiler_lock():
        compiled = dispatcher.overloads[signature]
        if compiled.library.has_dynamic_globals:
            return None
        (name, kind, (code, _)), *rest = compiled._replace(type_annotation=None)._reduce()
        # No kernel is inlined, so of its bitcode, which is slow to load, numba needs only the name of its entry.
        entry = parse_assembly(f'define void @"{compiled.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}')
        return dumps(((name, kind, (code, entry.as_bitcode())), *rest))


def unpack(dispatcher: Any, code: bytes) -> None:
    """numba's own cache would first import all that it can compile, which takes longer than the rest of a start."""
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    with _compiler_lock():
        rtsys.initialize(dispatcher.targetctx)
        dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(code)))


@functools.cache
def processor() -> tuple[str, str, str]:
    """What numba compiles for: the system, the processor's name, and its features."""
    from numba.core.registry import cpu_target

    with _compiler_lock():
        return cpu_target.target_context.codegen().magic_tuple()


def writable_cache_folder(function: Callable[..., Any]) -> Path | None:
    """Where numba would cache a function."""
    from numba.core.caching import FunctionCache

    try:
        return Path(FunctionCache(function).cache_path)
    except RuntimeError:
        return None


def chosen_cache_folder(function: Callable[..., Any]) -> Path | None:
    """The function's folder under NUMBA_CACHE_DIR, whether or not it can be written."""
    from numba.core.caching import CacheImpl

    if not numba.config.CACHE_DIR:
        return None
    locator_class = CacheImpl._locator_classes[0]  # Its name differs between releases.
    return Path(locator_class(function, function.__code__.co_filename).get_cache_path())


def _compiler_lock() -> Any:
    from numba.core.compiler_lock import global_compiler_lock

    return global_compiler_lock


def _explain_allocations(dispatcher: Any, cure: str) -> None:
    compile_signature = dispatcher.compile

    def compile_or_explain(signature: object) -> Any:
        try:
            return compile_signature(signature)
        except Exception as error:
            if not any(sign in str(error) for sign in _SIGNS_OF_ALLOCATION):
                raise
            name = f"{dispatcher.py_func.__module__}.{dispatcher.py_func.__name__}"
            raise UndeclaredAllocationError(f"{name} allocates or returns a new array; {cure}") from error

    dispatcher.compile = compile_or_explain


@functools.cache
def _pipelines() -> SimpleNamespace:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
        """Optimises only what runs in loops."""

        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if function.name.startswith(_WRAPPER_PREFIX):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
            super().add_ir_module(module)

        def _optimize_functions(self, module: Any) -> None:
            """numba would set up all its passes for each function that is merely declared, too."""
            module.data_layout = self._codegen._data_layout
            bodies = [function for function in module.functions if not function.is_declaration]
            chosen = _Functions(module, [body for body in bodies if not body.name.startswith(_WRAPPER_PREFIX)])
            super()._optimize_functions(chosen)

    class HelperLibrary(KernelLibrary):
        """Leaves the last optimising, and all machine code, to the kernels that inline it."""

        codegen = SimpleNamespace(set_env=lambda *_: None)

        def _optimize_final_module(self) -> None: ...

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, _: str) -> int:
            self._ensure_finalized()
            return 0

    class RareHelperLibrary(HelperLibrary):
        """Marked as cold, a call costs the loop round it no registers."""

        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration and not function.linkage:
                    function.attributes.add("noinline")
                    function.attributes.add("cold")
            super().add_ir_module(module)

    def compiler_with(library_class: type) -> type:
        class Pipeline(Compiler):  # type: ignore[misc]
            def compile_extra(self, function: Callable[..., Any]) -> Any:
                self.state.library = library_class(self.state.targetctx.codegen(), function.__qualname__)
                self.state.library.enable_object_caching()
                return super().compile_extra(function)

        return Pipeline

    return SimpleNamespace(
        kernel=compiler_with(KernelLibrary),
        helper=compiler_with(HelperLibrary),
        rare_helper=compiler_with(RareHelperLibrary),
    )


class _Functions:
    """Stands for an LLVM module, but shows only some of its functions."""

    def __init__(self, module: Any, functions: list[Any]) -> None:
        self._module = module
        self.functions = functions

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)
