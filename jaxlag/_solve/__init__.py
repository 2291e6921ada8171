"""The front doors `solve` and `approximate`, and the sums and products that use the second."""
