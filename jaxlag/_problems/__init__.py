"""Operators, wall conditions and equations, and how a user's function is sampled and probed."""
