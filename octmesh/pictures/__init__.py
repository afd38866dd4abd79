"""Pictures: slices through meshes, and charts. Only this package imports matplotlib."""
