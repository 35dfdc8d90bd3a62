"""The default method on a box: sweeps over tiles, with vector instructions. Start with ``method.py``."""
