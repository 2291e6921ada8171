"""The one search for a resolution, its verdict and warnings, and the check of gradients."""
