"""Whole jobs on saved meshes, ours and other programs': renumber, partition, split, merge, remesh and transfer."""
