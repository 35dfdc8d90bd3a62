"""Matplotlib figures. They need no display."""
