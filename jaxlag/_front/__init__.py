"""Layer 5: the front doors, which check their arguments and choose the discretization."""
