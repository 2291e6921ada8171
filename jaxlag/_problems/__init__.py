"""Layer 2: expansions, projections, forcings, operators and wall conditions."""
