"""The paper: the Sobolev-orthogonal bases, `Solver`, its residual and `tune_beta`."""
