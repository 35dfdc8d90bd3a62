"""From options to a running flow: set-up, limits, and when to write."""
