"""The front door `eigensolve`."""
