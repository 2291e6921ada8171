"""The front door `solve`."""
