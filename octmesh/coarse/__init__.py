"""The mesh of tree roots: which trees there are, where they lie and how they meet."""
