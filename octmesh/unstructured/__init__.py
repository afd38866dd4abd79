"""Other programs' meshes as points and cells: their order along a curve, their parts, and data between them."""
