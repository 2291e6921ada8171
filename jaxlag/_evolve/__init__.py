"""The front door `evolve`."""
