"""Compiled kernels on disk: one file for each kernel, signature and processor, and no index to keep in step.

A file's name holds digests of all that its code depends on, so none is ever stale. It appears whole or not at all, and
has a checksum. Files are written where numba would put its own. They are also read from the folders that numba passes
over because it cannot write to them.
"""

import contextlib
import functools
import hashlib
import os
import re
import secrets
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba

from octmesh.base.jit import numba_internals, processors
from octmesh.base.system import interrupts
from octmesh.base.system.locks import locked

_PACKAGE_PARENT = Path(__file__).parents[3]
_IMPORT = re.compile(rb"^from (octmesh[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# It has the compiler's options, so it counts in every digest.
_COMPILER = "octmesh.base.jit.numba_internals"


class Folders(NamedTuple):
    writable: Path | None
    readable: list[Path]


_folders_by_source: dict[Path, Folders] = {}


class KernelCache:
    """One kernel's files. Signatures are given as text."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        if source.parent not in _folders_by_source:
            _folders_by_source[source.parent] = _folders_for(function)
        self.folder, self._readable = _folders_by_source[source.parent]
        self._stem = f"{source.stem}.{function.__qualname__}"

    def read(self, signature: str) -> bytes | None:
        """Code for this very processor if there is any, and otherwise portable code."""
        return self.read_native(signature) or self._read_portable(signature)

    def read_native(self, signature: str) -> bytes | None:
        return self._read(self._name(signature, numba_internals.processor()))

    def write(self, signature: str, code: bytes) -> None:
        assert self.folder
        path = self.folder / self._name(signature, numba_internals.processor())
        self.folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{secrets.token_hex(4)}.tmp")
        with interrupts.removing(unfinished):
            unfinished.write_bytes(b"\n".join([signature.encode(), _checksum(code), code]))
            unfinished.replace(path)

    def locked(self, signature: str, *, wait: bool) -> contextlib.AbstractContextManager[bool]:
        """Held by whoever compiles this signature."""
        if self.folder is None:
            return contextlib.nullcontext(False)
        return locked(self.folder / f".{self._name(signature, numba_internals.processor())}.lock", wait=wait)

    def signatures(self) -> Iterator[str]:
        """All that have been compiled from the present source."""
        for folder in self._readable:
            for path in folder.glob(f"{self._stem}-*.nbc"):
                with path.open("rb") as file:
                    yield file.readline().decode().strip()

    def _read_portable(self, signature: str) -> bytes | None:
        system, _, _ = numba_internals.processor()
        code = self._read(self._name(signature, (system, processors.PORTABLE, "")))
        return code if code and processors.runs_portable_code() else None

    def _read(self, name: str) -> bytes | None:
        for folder in self._readable:
            with contextlib.suppress(OSError, ValueError):
                _, checksum, code = (folder / name).read_bytes().split(b"\n", 2)
                if checksum == _checksum(code):
                    return code
        return None

    def _name(self, signature: str, processor: tuple[str, str, str]) -> str:
        versions = (numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)
        return f"{self._stem}-{hashlib.sha256(repr((signature, processor, versions)).encode()).hexdigest()[:16]}.nbc"


def _checksum(code: bytes) -> bytes:
    return b"%08x" % zlib.crc32(code)


def _folders_for(function: Callable[..., Any]) -> Folders:
    writable = numba_internals.writable_cache_folder(function)
    chosen = numba_internals.chosen_cache_folder(function)
    beside_source = Path(function.__code__.co_filename).with_name("__pycache__")
    readable = [writable, chosen]
    # NUMBA_CACHE_DIR takes the place of one's own cache, but not of the one that came with a read-only install.
    if chosen is None or chosen != writable or not os.access(beside_source, os.W_OK):
        readable.append(beside_source)
    return Folders(writable, list(dict.fromkeys(filter(None, readable))))


def source_digest(function: Callable[..., Any]) -> str:
    """A digest of a function's file, and of every octmesh module that it imports, however indirectly."""
    return _digest_from(Path(function.__code__.co_filename))


@functools.cache
def _digest_from(source: Path) -> str:
    visited = set()
    pending = [source, _file_of(_COMPILER)]
    while pending:
        if (path := pending.pop()) not in visited:
            visited.add(path)
            pending += _scan(path)[1]
    return hashlib.sha256(b"".join(sorted(_scan(path)[0] for path in visited))).hexdigest()[:12]


@functools.cache
def _scan(path: Path) -> tuple[bytes, list[Path]]:
    """A file's own digest, and the files of what it imports. Those of names that are no modules do not exist."""
    if not path.is_file():
        return b"", []
    source = path.read_bytes()
    imported = []
    for origin, names in _IMPORT.findall(source):
        imported.append(origin.decode())
        if _file_of(origin.decode()).name == "__init__.py":
            imported += [f"{origin.decode()}.{name}" for name in re.findall(r"\w+", names.decode())]
    return hashlib.sha256(source).digest(), [_file_of(module) for module in imported]


@functools.cache
def _file_of(module: str) -> Path:
    stem = _PACKAGE_PARENT.joinpath(*module.split("."))
    return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
