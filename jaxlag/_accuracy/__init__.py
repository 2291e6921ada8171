"""Layer 4: tuning β, bounding the error, and choosing n and β."""
