"""The solver of one quadratic programme over simplices. It knows only K, m, b and the constraints.

``programme.py`` states the problem, and ``solver.py`` is the way in. A solve works on a ``Band`` of unknowns near the
interfaces, and an active set cuts a ``Face`` out of that. ``paper.py`` and ``fast.py`` are the two methods, and
``certificate.py`` checks whatever they find.
"""
