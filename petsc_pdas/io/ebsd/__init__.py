"""Raw EBSD scans, which have an orientation for each point and no grains.

``read.py`` leads from a file to its grains. Each format has a module that returns the ``Points`` of ``points.py``.
"""
