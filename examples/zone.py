"""A hot zone that travels along a strip, for -temperature examples/zone.py:temperature. See docs/gallery.md."""

import numpy as np

SPEED = 0.06e-6  # m/s
HALF_WIDTH = 16e-6  # m


def temperature(x, t):
    """Return the kelvin at the points x, in metres, after t seconds."""
    distance = (x[:, 0] - SPEED * t) / HALF_WIDTH
    return 300 + 900 * np.exp(-(distance**4))
