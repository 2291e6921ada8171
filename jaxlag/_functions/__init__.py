"""Functions of x: expansions, solutions and their parts, data, norms and plots."""
