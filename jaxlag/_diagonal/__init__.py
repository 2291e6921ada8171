"""Layer 3: the Sobolev-orthogonal bases and the solver that they make diagonal."""
