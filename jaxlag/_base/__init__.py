"""Input checks, dtypes, tracing, pytrees, sharding and the cache of tables."""
