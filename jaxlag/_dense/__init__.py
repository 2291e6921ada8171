"""Layer 3, beside the diagonal solver: the problems whose matrices are dense."""
