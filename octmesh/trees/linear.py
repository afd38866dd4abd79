"""The fast backend: sorted arrays, one balancing sweep and one walk, all on threads."""

from octmesh.keys.cells import Leaves
from octmesh.trees.request import Request
from octmesh.trees.sizing import sweep_within_memory
from octmesh.trees.skeleton import leaves_of, skeleton_from_sweep


def build(request: Request) -> Leaves:
    coarse = request.coarse
    levels = sweep_within_memory(request, request.leaf_bytes)
    return leaves_of(skeleton_from_sweep(levels, coarse.tree_count, request.min_level, coarse.dimension))
