"""The entry points `solve` and `approximate`, and the sums and products that use the second."""
