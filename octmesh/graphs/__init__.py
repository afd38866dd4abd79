"""Algorithms on plain adjacency arrays."""
