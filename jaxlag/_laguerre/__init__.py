"""Layer 1: the Laguerre recurrence, quadrature, transforms and calculus on coefficients."""
