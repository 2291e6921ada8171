"""Layer 0: array helpers, input checks, pytrees and the cache of tables."""
