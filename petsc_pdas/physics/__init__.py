"""Every question about a pair of phases."""
