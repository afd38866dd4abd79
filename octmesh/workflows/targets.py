"""Where a job's result goes. It is known to be writable, and to be no input, before the work starts."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from octmesh.io.files.publish import require_writable
from octmesh.io.meshes.grid_file import COMMENTS, format_of


def paths_among(sources: Iterable[Any]) -> list[Path]:
    return [Path(source) for source in sources if isinstance(source, str | os.PathLike)]


def grid_output(given: str | os.PathLike[str], sources: Iterable[Any], *, is_named: bool = True) -> Path:
    """Check the place of an unstructured mesh. `is_named` says that the user chose the file's name."""
    output, inputs = Path(given), paths_among(sources)
    # XDMF keeps its arrays in an HDF5 file of the same stem.
    inputs += [path.with_suffix(".h5") for path in inputs if path.suffix.lower() in (".xmf", ".xdmf")]
    require_writable(output, inputs, has_mark=format_of(output) in COMMENTS or not is_named)
    if format_of(output) == "xdmf":
        require_writable(output.with_suffix(".h5"), inputs, has_mark=False)
    return output
