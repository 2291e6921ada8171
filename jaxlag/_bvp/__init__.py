"""The front door `solve_bvp`."""
