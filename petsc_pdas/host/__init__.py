"""The whole solver, for a host code that has its own mesh, matrices and time loop.

``simplex_qp.py`` takes the host's K, m and b. ``snes.py`` takes its residual and Jacobian, and finds those in them.
"""
