"""Solves on polynomial pieces and Laguerre tails, and Newton's method."""
