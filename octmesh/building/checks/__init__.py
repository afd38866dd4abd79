"""A build's checks of its cells against the surface, and the refinement that mends what they find."""
