"""A tension or mobility against the misorientation, from a text table."""

import numpy as np

from ...errors import InputError, notify
from .tables import TextTable
from .units import Unit, find_units

_HEADING = "(?:[md]isorientation(?:angle)?|angle|theta|θ)(?:in)?(?:deg(?:rees?)?|rad(?:ians?)?)?"
_UNITS = (Unit("degrees", "°|deg(?:rees?)?", 1.0), Unit("rad", "rad(?:ians?)?", 180 / np.pi))
_PLAIN_WORDS = "[md]isorientation|angle|theta|θ"
_VALUE_ROLES = ("tension", "mobility")
_LARGEST_ANGLE = 180.01  # degrees, with a margin for a rounded π


def read_angle_table(table: TextTable, role: str) -> np.ndarray | None:
    """Return rows of an angle in degrees and the value that has this ``role``, or None if no column is the angle.

    A table with two more columns, besides the values, lists pairs of phases, even if it has their misorientation.
    """
    angle_columns = table.find_columns("angle", _HEADING)
    columns_by_role = {name: table.find_columns(name, f"(?:relative)?{name}") for name in _VALUE_ROLES}
    headed_columns = [k for columns in (angle_columns, *columns_by_role.values()) for k in columns]
    other_columns = [k for k in table.filled_columns if k not in headed_columns]
    if not angle_columns or (len(other_columns) > 1 and "angle" not in table.named_columns):
        return None

    value_columns = columns_by_role[role]
    if len(table.filled_columns) == 2:
        value_columns = value_columns or other_columns
    has_unit = role in table.named_units or any("%" in table.label(column) for column in value_columns)
    if len(angle_columns) > 1 or len(value_columns) != 1 or has_unit:
        raise table.make_column_error(f"needs one angle and one relative '{role}', with no unit", ("angle", role))

    angles = _read_angles(table, angle_columns[0])
    values = table.parse_numbers(table.cells[:, value_columns])[:, 0]
    if "/" in table.label(value_columns[0]):
        notify(f"{table.source}: '{table.label(value_columns[0])}' is taken as a relative {role}, whatever its unit")
    table.report({"the misorientation": angle_columns, f"the relative {role}": value_columns})
    return np.column_stack([angles, values])


def _read_angles(table: TextTable, column: int) -> np.ndarray:
    """Return a column's angles in degrees, and raise unless they rise from row to row."""
    angles, _ = table.read_quantity("angle", column, _UNITS, _PLAIN_WORDS, title="")
    has_unit = "angle" in table.named_units or find_units(table.label(column), _UNITS)
    if angles.max() < np.pi + 0.01 and not has_unit:
        raise InputError(
            f"the angles of {table.source} end at {angles.max():g}, so they may be radians: say "
            f"{table.source}:angle={column + 1}:rad, or :deg"
        )

    is_wrong = (angles < np.r_[0, angles[:-1]]) | (angles > _LARGEST_ANGLE)
    if is_wrong.any():
        row = is_wrong.argmax()
        raise InputError(
            f"{table.source}, data row {row + 1}: the angles must rise from row to row, between 0° and 180°, but this "
            f"is {angles[row]:g}°"
        )
    return angles
