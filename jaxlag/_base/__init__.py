"""Layer 0: input checks, pytrees, dtypes, tracing, sharding and the cache of tables."""
