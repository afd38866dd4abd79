"""Where the surface meets the forest: which cells to split, which are fluid, and the wall in them."""
