"""How a kernel comes by its machine code: from the cache, from another process that is compiling it, or by compiling.

A process compiles one kernel at a time, under a lock file for that kernel alone. While another holds the one that it
needs, it compiles what its `Lookahead` expects to need later. So the ranks of a first run share the work. A cache that
is damaged or cannot grow costs time, and nothing else.
"""

import contextlib
import importlib
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Protocol

import numba
from numba.core import event

from octmesh.base import progress
from octmesh.base.errors import OctmeshError, reason
from octmesh.base.jit import numba_internals, signatures
from octmesh.base.jit.declared import declared
from octmesh.base.jit.kernel_cache import KernelCache, source_digest
from octmesh.base.jit.kernel_list import Entry
from octmesh.base.jit.numba_internals import PUBLIC_OPTIONS, Signature
from octmesh.base.system import address_space, forks


class Lookahead(Protocol):
    """Knows which kernels the present work will need."""

    def start(self) -> None:
        """A kernel is missing, so others are likely to be."""

    def compile_one(self) -> bool:
        """Compile one that no other process is at. False if none is left."""

    def report(self) -> None: ...


lookahead: ContextVar[Lookahead | None] = ContextVar("lookahead", default=None)
_by_function: dict[Callable[..., Any], "Kernel"] = {}
# What this process has called, in the order of the first calls.
used: dict[Entry, None] = {}
# Taken before any lock file, and that before numba's own lock.
_turn = threading.RLock()


def of(name: str, function: Callable[..., Any], *, allocates: bool) -> "Kernel":
    options = PUBLIC_OPTIONS | (numba_internals.kernel_options(allocates=allocates) if numba_internals.IS_KNOWN else {})
    return _by_function.setdefault(function, Kernel(name, function, options))


def named(name: str) -> "Kernel":
    importlib.import_module(name.rpartition(".")[0])
    function, allocates = declared[name]
    return of(name, function, allocates=allocates)


def helper_dispatcher(function: Callable[..., Any], *, is_inlined: bool) -> Any:
    if not numba_internals.IS_KNOWN:
        return numba.njit(**PUBLIC_OPTIONS)(function)
    dispatcher = numba.njit(**PUBLIC_OPTIONS, **numba_internals.helper_options(is_inlined=is_inlined))(function)
    numba_internals.patch_helper(dispatcher)
    return dispatcher


class Kernel:
    """A command pays only for the kernels that it uses, even to look for their caches."""

    def __init__(self, name: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.name = name
        self._function = function
        self._options = options
        self._dispatcher: Any = None
        self._cache: KernelCache | None = None

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            with _clock.running(), _turn:
                self._dispatcher = self._dispatcher or self._new_dispatcher()
        return self._dispatcher

    @property
    def cache(self) -> KernelCache:
        """Only for a numba whose internals are known. Any other keeps its own."""
        assert self.dispatcher and self._cache
        return self._cache

    @property
    def folder(self) -> str | None:
        """Where its code is written."""
        if not numba_internals.IS_KNOWN:
            return self.dispatcher.stats.cache_path
        return str(self.cache.folder) if self.cache.folder else None

    def store(self, text: str, *, wait: bool) -> bool:
        """See that the cache has this signature for this processor. Gives whether that took compiling it here.

        Without `wait`, one that another process is compiling is left to it.
        """
        signature = signatures.from_text(text)
        with _clock.running(), _turn:
            if not numba_internals.IS_KNOWN:
                return self._store_with_plain_njit(signature)
            if self.cache.read_native(text):
                return False
            if self.cache.folder is None:
                raise OctmeshError(_NOWHERE_TO_WRITE)
            with self.cache.locked(text, wait=wait) as is_held:
                if not (is_held or wait) or self.cache.read_native(text):
                    return False
                self.dispatcher.compile(signature)
                self._save(signature, text)
                return True

    def _new_dispatcher(self) -> Any:
        address_space.require(address_space.RESERVE_BYTES, "loading a kernel")
        function = self._function
        _announcer.kernels.add(function)
        # Cache files are named after the function. With a digest of all that its file imports in the name,
        # an edit to a helper or table elsewhere cannot leave a stale kernel.
        function.__qualname__ += "_" + source_digest(function)
        if numba.config.BOUNDSCHECK:
            function.__qualname__ += "_checked"
        if not numba_internals.IS_KNOWN:
            try:
                return numba.njit(cache=True, **self._options)(function)
            except RuntimeError:  # Neither the install folder nor the user's cache folder can be written.
                _announcer.can_cache = False
                return numba.njit(**self._options)(function)
        self._cache = KernelCache(function)
        dispatcher = numba.njit(**self._options)(function)
        numba_internals.patch_kernel(dispatcher, self._provide)
        return dispatcher

    def _provide(self, given: Signature) -> Signature:
        signature = signatures.writable(given)
        text = signatures.to_text(signature)
        with _clock.running(), _turn:
            used[Entry(self.name, text)] = None
            if signature not in self.dispatcher.signatures and not self._load(text):
                self._await_or_compile(signature, text)
        return signature

    def _await_or_compile(self, signature: Signature, text: str) -> None:
        _announcer.can_cache = self.cache.folder is not None
        _announcer.announce()
        ahead = lookahead.get() if self.cache.folder else None
        if ahead:
            ahead.start()
        wait = False
        while True:
            with self.cache.locked(text, wait=wait) as is_held:
                if is_held or wait:
                    if not self._load(text):
                        self._compile(signature, text)
                    break
            wait = not (ahead and ahead.compile_one())
        if ahead:
            ahead.report()

    def _load(self, text: str) -> bool:
        code = self.cache.read(text)
        if code is None:
            return False
        numba_internals.unpack(self.dispatcher, code)
        return True

    def _compile(self, signature: Signature, text: str) -> None:
        self.dispatcher.compile(signature)
        if self.cache.folder:
            try:
                self._save(signature, text)
            except OctmeshError as error:
                _announcer.complain(str(error))

    def _save(self, signature: Signature, text: str) -> None:
        code = numba_internals.packed(self.dispatcher, signature)
        if code is None:
            raise TypeError(f"the kernel {self.name} cannot be cached; pass its large tables in")
        try:
            self.cache.write(text, code)
        except OSError as error:
            raise OctmeshError(
                f"cannot add to the kernel cache: {reason(error)}; set NUMBA_CACHE_DIR to another folder"
            ) from None

    def _store_with_plain_njit(self, signature: Signature) -> bool:
        dispatcher = self.dispatcher
        if not _announcer.can_cache:
            raise OctmeshError(_NOWHERE_TO_WRITE)
        dispatcher.compile(signature)
        return bool(dispatcher.stats.cache_misses[signature])


_NOWHERE_TO_WRITE = "there is no folder for the kernel cache that can be written; set NUMBA_CACHE_DIR to one"


class _StartupClock(event.Listener):  # type: ignore[misc]
    """Counts the time during which any thread sets a kernel up, or holds or awaits numba's compiler and cache.

    Forks wait meanwhile, since the child would inherit those locks.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._since = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.on_start(None)
        try:
            yield
        finally:
            self.on_end(None)

    def on_start(self, _: object) -> None:
        forks.enter()
        with self._lock:
            if self._holders == 0:
                self._since = time.perf_counter()
            self._holders += 1

    def on_end(self, _: object) -> None:
        with self._lock:
            self._holders = max(0, self._holders - 1)
            if self._holders == 0:
                progress.add_seconds("startup", time.perf_counter() - self._since)
        forks.leave()


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow. Refuses where LLVM could run out of addresses, since it would abort."""

    def __init__(self) -> None:
        self.kernels: set[Callable[..., Any]] = set()
        self.can_cache = True
        self._needed_bytes = address_space.COMPILER_BYTES
        self._has_announced = False
        self._has_complained = False

    def announce(self) -> None:
        address_space.require(self._needed_bytes, "compiling a kernel")
        if not self._has_announced:
            self._has_announced = True
            outlook = (
                "later runs load them from a cache"
                if self.can_cache
                else "set NUMBA_CACHE_DIR to a writable folder to keep them for later runs"
            )
            progress.notice(f"compiling kernels for this machine, which takes some seconds; {outlook}")

    def complain(self, text: str) -> None:
        if not self._has_complained:
            self._has_complained = True
            progress.notice(text)

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func in self.kernels:
            self.announce()
            self._needed_bytes = address_space.RESERVE_BYTES  # Most of it was for the compiler's own libraries.

    def on_end(self, _: object) -> None: ...


_announcer = _Announcer()
_clock = _StartupClock()
event.register("numba:compiler_lock", _clock)
event.register("numba:compile", _announcer)
forks.wait_before_libraries()
