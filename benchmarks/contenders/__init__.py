"""The peer workload, and one module for each way to solve it. See docs/peers.md."""
