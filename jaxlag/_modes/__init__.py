"""The entry point `eigenmodes`."""
