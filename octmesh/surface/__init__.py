"""Triangles and their patches. Nothing here knows of a forest."""
