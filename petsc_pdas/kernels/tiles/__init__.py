"""The kernels of the tile method. ``engine.pyx`` is compiled once for each instruction set."""
