"""Where the surface meets the forest: which cells to split."""
