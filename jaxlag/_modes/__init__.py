"""The front door `eigenmodes`."""
