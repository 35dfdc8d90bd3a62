"""From the settings to a whole problem, on rank 0, and the built-in scenarios."""
