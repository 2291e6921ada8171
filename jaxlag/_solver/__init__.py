"""The paper: the Sobolev-orthogonal bases, `Solver`, its checks, and the choice of one."""
