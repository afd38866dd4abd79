"""A folder of parts: a mesh file for each, `parts.json` that lists them, and `interfaces.npz` with how they fit."""

import contextlib
import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from octmesh.base.arrays import Array
from octmesh.base.errors import OctmeshError, reason
from octmesh.io.native.mesh_file import SURFACE_FILE

LIST_NAME, ARRAYS_NAME = "parts.json", "interfaces.npz"
_FORMAT, _VERSION = "octmesh parts", 1


@dataclass(frozen=True)
class PartsFolder:
    folder: Path
    kind: str  # "octree" or "unstructured"
    names: list[str]
    details: dict[str, Any]

    @property
    def files(self) -> list[Path]:
        return [self.folder / name for name in self.names]

    @property
    def whole_suffix(self) -> str:
        """Of a format that holds all of the merged mesh."""
        return ".h5" if self.kind == "octree" else str(self.details.get("suffix", ".vtu"))

    @staticmethod
    def planned(folder: Path, kind: str, parts: int, suffix: str) -> "PartsFolder":
        return PartsFolder(folder, kind, [f"part-{part:0{len(str(parts - 1))}}{suffix}" for part in range(parts)], {})

    def add_arrays(self, **arrays: Array) -> None:
        with zipfile.ZipFile(self.folder / ARRAYS_NAME, "a") as archive:
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, values)

    def write_list(self) -> None:
        content = {"format": _FORMAT, "format_version": _VERSION, "kind": self.kind, "files": self.names}
        text = json.dumps(
            content | {"details": self.details}, indent=1, default=lambda value: np.asarray(value).tolist()
        )
        (self.folder / LIST_NAME).write_text(text + "\n")

    def without_parts(self, folder: Path) -> "PartsFolder":
        """Copy all else to a folder, for new versions of the parts."""
        for name in (LIST_NAME, ARRAYS_NAME):
            shutil.copyfile(self.folder / name, folder / name)
        if (self.folder / SURFACE_FILE).exists():
            shutil.copyfile(self.folder / SURFACE_FILE, folder / SURFACE_FILE)
        return PartsFolder(folder, self.kind, self.names, self.details)

    @contextlib.contextmanager
    def arrays(self) -> Iterator[Any]:
        """A mapping that reads each on request. Whatever does not fit in here or in `details` is reported as damage."""
        try:
            with np.load(self.folder / ARRAYS_NAME) as archive:
                yield archive
        except (FileNotFoundError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile) as error:
            if isinstance(error, OctmeshError):
                raise
            raise OctmeshError(
                f"{ARRAYS_NAME} or {LIST_NAME} in {self.folder} is missing or damaged ({error}); restore it"
            ) from None


def is_parts_folder(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and (os.path.isdir(path) or Path(path).name == LIST_NAME)  # noqa: PTH112


def read_parts_folder(path: str | os.PathLike[str]) -> PartsFolder:
    """From the folder, or its list. Every part is there."""
    folder = Path(path).parent if Path(path).name == LIST_NAME else Path(path)
    try:
        content = json.loads((folder / LIST_NAME).read_bytes())
        if content["format"] == _FORMAT and content["format_version"] > _VERSION:
            raise OctmeshError(f"{folder} was written by a newer octmesh; upgrade octmesh")
        parts = PartsFolder(folder, content["kind"], content["files"], dict(content["details"]))
        if content["format"] != _FORMAT or not parts.names or any(Path(name).name != name for name in parts.names):
            raise ValueError
    except OSError as error:
        cure = "give a folder that `octmesh partition --split` wrote"
        raise OctmeshError(f"cannot read {folder / LIST_NAME}: {reason(error)}; {cure}") from None
    except (LookupError, TypeError, ValueError, RecursionError):
        raise OctmeshError(f"{folder / LIST_NAME} is damaged or not octmesh's; restore it") from None
    if missing := [file.name for file in parts.files if not file.is_file()]:
        more = f" and {len(missing) - 5:,} more" if len(missing) > 5 else ""
        raise OctmeshError(f"{folder} lacks {', '.join(missing[:5])}{more}; restore what is missing, or split again")
    return parts
