"""The shapes that trees have, as tables."""
