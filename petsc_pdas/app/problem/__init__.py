"""From the options and the user's data to a whole problem, on rank 0. Start with ``build.py``."""
