"""The program: from options to a problem, the runner that steps and saves it, and the two ways to drive that.

``problem`` sets a run up on rank 0, ``start.py`` shares it out, and ``runner.py`` takes it to its end. ``cli`` and
``simulation.py`` are the command line and the Python interface.
"""
