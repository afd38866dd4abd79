"""Compiling and running `p4est_driver.c` against the system's p4est (Debian: libp4est-dev and libopenmpi-dev)."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from octmesh import keys
from octmesh.coarse.brick import Brick
from octmesh.keys.cells import Cells
from octmesh.trees.request import Request

# In p4est 2.2. Later versions go deeper, but scale the checksum differently.
DEEPEST_LEVEL = {2: 29, 3: 18}
_OPEN_MPI_SETTINGS = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


class MissingPeerError(Exception):
    pass


class P4est:
    """The driver, built in `folder`, where it also keeps its input."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        source = Path(__file__).with_name("p4est_driver.c")
        compiler = shutil.which("mpicc.openmpi") or shutil.which("mpicc")
        if compiler is None:
            raise MissingPeerError("there is no mpicc; install libp4est-dev and libopenmpi-dev")
        for dimension, flags in ((2, []), (3, ["-DTHREE_D"])):
            command = [compiler, "-O2", *flags, str(source), "-o", self._program(dimension), "-lp4est", "-lsc", "-lm"]
            if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
                raise MissingPeerError(f"cannot build the p4est driver; install libp4est-dev\n{done.stderr}")

    def build(self, request: Request) -> dict[str, Any]:
        """The driver's report on the forest that a request describes."""
        brick = request.coarse
        assert isinstance(brick, Brick)
        counts = [*brick.counts, 1][:3] + [int(axis in brick.periodic) for axis in "xyz"]
        command = [
            self._program(brick.dimension),
            f"brick={','.join(map(str, counts))}",
            f"split={self._write_cells(request.split, brick.dimension)}",
            f"start={request.min_level}",
            f"balance={request.balance}",
        ]
        return json.loads(subprocess.check_output(command, env=os.environ | _OPEN_MPI_SETTINGS))

    def _program(self, dimension: int) -> str:
        return str(self._folder / f"p4est_{dimension}d")

    def _write_cells(self, cells: Cells, dimension: int) -> Path:
        records = np.zeros((len(cells), 5), np.int32)
        records[:, 0], records[:, 1] = cells.trees, cells.levels
        centres = keys.centroid(cells.keys, cells.levels, dimension=dimension)
        records[:, 2 : 2 + dimension] = centres / keys.edge_length(cells.levels)[:, None]
        starts = keys.ancestor(cells.keys, cells.levels, dimension=dimension)[:, 0]
        path = self._folder / "split.bin"
        records[np.lexsort((cells.levels, starts, cells.trees))].tofile(path)
        return path
