"""Sorted leaves on a coarse mesh, and the algorithms on them."""
