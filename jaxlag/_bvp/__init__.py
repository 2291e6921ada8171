"""The entry point `solve_bvp`."""
