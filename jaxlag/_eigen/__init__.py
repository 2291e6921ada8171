"""The entry point `eigensolve`."""
