"""Scalar fields from users' arrays and files: a temperature, or a stored energy.

``read.py`` chooses the reader, ``series.py`` has what it returns, and ``geometry.py`` evaluates that at any points.
"""

from .read import field_on_nodes, is_field, read_field
from .series import FieldSeries

__all__ = ["FieldSeries", "field_on_nodes", "is_field", "read_field"]
