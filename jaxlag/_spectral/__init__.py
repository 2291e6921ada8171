"""The Laguerre recurrence, quadrature, transforms and calculus, and Legendre series beside them."""
