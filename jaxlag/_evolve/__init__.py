"""The entry point `evolve`."""
