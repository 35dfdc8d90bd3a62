"""Values for pairs of phases, from a number, a list, a text table, a matrix, a dict or a function."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...options import Given, split_option_list
from ...parallel.limits import require_few_phases
from ...physics.boundaries import CrystalLaw, PairTable
from ..arrays import as_real_array, read_npy
from ..names import find_phase_columns, find_phase_indices
from ..pair_values import ANY_PHASE, tabulate_function, tabulate_pairs
from .angle_tables import read_angle_table
from .cells import is_number, parse_cells
from .nodal_tables import find_phase_headings
from .tables import NO_ROLE, TextTable, split_source

_VALUE_ROLES = {"-tensions": "tension", "-mobilities": "mobility"}  # each is also the heading of its option's column
_SYMMETRY_TOLERANCE = 1e-12  # relative to the largest entry


def read_pair_table(given: Given, names: list[str], option: str) -> PairTable | CrystalLaw:
    """Return the value that the option gives to each pair of the phases. Pairs that a list leaves out get 1.

    A file that has a column of angles in place of the pairs is a law of the misorientation.
    """
    if isinstance(given, PairTable):
        return given
    if isinstance(given, Mapping):
        return _convert_mapping(given, names, option)
    if isinstance(given, (int, float, np.number)) or (isinstance(given, str) and is_number(given)):
        return _parse_single_value(str(given), len(names), option)
    if isinstance(given, str) and "=" in given and not os.path.isfile(split_source(given)[0]):
        return parse_inline_pairs(split_option_list(given), names, option)
    if isinstance(given, str) and not given.lower().endswith(".npy"):
        table = TextTable(given, ("first", "second", "angle", *_VALUE_ROLES.values()))
        has_phases_as_headings = set(names) <= set(table.headings)
        curve = None if has_phases_as_headings else read_angle_table(table, _VALUE_ROLES[option])
        if curve is not None:
            return CrystalLaw(curve=curve)
        listed_pairs = _read_pair_rows(table, names, _VALUE_ROLES[option])
        if listed_pairs is not None:
            return listed_pairs
        del table  # it is a matrix, which is read again with phases as its headings

    require_few_phases(len(names), f"a matrix or function for {option}")
    matrix = tabulate_function(given, names, option) if callable(given) else read_symmetric_matrix(given, names, option)
    if option == "-tensions" and matrix.diagonal().any():
        raise InputError("-tensions must be positive between different phases, and 0 on the diagonal")
    return PairTable.from_kinds(np.arange(len(names)), matrix)


def read_symmetric_matrix(given: Given, names: list[str], option: str) -> np.ndarray:
    """Return the symmetric matrix of shape (n_phases, n_phases) in an array, a ``.npy`` file or a text table.

    For tensions and mobilities one triangle is enough, with zeros in the other.
    """
    source = given if isinstance(given, str) else option
    if not isinstance(given, str):
        matrix = as_real_array(given, option)
    elif given.lower().endswith(".npy"):
        matrix = as_real_array(read_npy(Path(given)), given)
    else:
        matrix = _read_matrix(TextTable(given, None), names)
    if matrix.shape != (len(names), len(names)):
        raise InputError(f"{source} has the shape {matrix.shape}, but there are {len(names)} phases")

    if option in _VALUE_ROLES:
        has_both_triangles = np.triu(matrix, 1).any() and np.tril(matrix, -1).any()
        if not has_both_triangles:
            matrix = matrix + matrix.T - np.diag(np.diag(matrix))

    asymmetry = np.abs(matrix - matrix.T.astype(float))
    if asymmetry.max() > _SYMMETRY_TOLERANCE * np.abs(matrix).max():
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"{source} is not symmetric: it has {matrix[i, j]:g} and {matrix[j, i]:g} for {names[i]} and {names[j]}"
        )
    return (matrix + matrix.T) / 2


def _convert_mapping(given: Mapping, names: list[str], option: str) -> PairTable:
    keys = [key.split(":") if isinstance(key, str) else key for key in given]
    if not all(isinstance(key, (list, tuple, frozenset)) and len(key) == 2 for key in keys):
        raise InputError(f"the keys of {option} must be pairs, such as ('a', 'b') or 'a:b'")

    values = as_real_array(list(given.values()), f"the values of {option}")
    pairs = np.array([[str(name) for name in key] for key in keys]).reshape(-1, 2)
    return tabulate_pairs(pairs, values, names, option)


def _parse_single_value(text: str, n_phases: int, option: str) -> PairTable:
    if "," in text:
        raise InputError(f"{option} '{text}' is ambiguous: write one number with a point, or A:B=1.2,B:C=0.9")
    value = parse_cells(np.array([[text]]), option)
    return PairTable.from_kinds(np.zeros(n_phases, dtype=int), value)


def parse_inline_pairs(items: list[str], names: list[str], option: str, default: float = 1.0) -> PairTable:
    """Convert items such as A:B=1.2. The other pairs get the default."""
    rows = []
    for item in items:
        pair, _, value = item.rpartition("=")
        rows.append([*pair.split(":"), value])
    if any(len(row) != 3 for row in rows):
        raise InputError(f"{option} must look like A:B=1.2,B:C=0.9, not '{','.join(items)}'")

    cells = np.array(rows)
    values = parse_cells(cells[:, 2:], option)[:, 0]
    return tabulate_pairs(cells[:, :2], values, names, option, default)


def _read_pair_rows(table: TextTable, names: list[str], role: str) -> PairTable | None:
    """Read rows of two phases and the value that has this ``role``. Return None if the table is a matrix."""
    columns_by_role = {value_role: table.find_columns(value_role, value_role) for value_role in _VALUE_ROLES.values()}
    headed_columns = [k for columns in columns_by_role.values() for k in columns]
    is_marked_as_list = table.named_columns or (headed_columns and not table.has_commented_headings)
    if not is_marked_as_list and _is_matrix(table, names):
        return None

    # Without a heading for any kind of value, the value is the last of three columns.
    free_columns = [
        k for k in table.filled_columns if k not in table.named_columns.values() and k not in headed_columns
    ]
    value_columns = columns_by_role[role][:1]
    if len(table.filled_columns) == 3 and not headed_columns:
        value_columns = free_columns[-1:]

    # The phases are in the columns that are headed so, and then in the first that are left.
    pair_columns = table.find_columns("first", "first|namea") + table.find_columns("second", "second|nameb")
    left_over = [k for k in free_columns if k not in pair_columns + value_columns]
    pair_columns = (pair_columns + left_over)[:2]
    if not value_columns or len(pair_columns) < 2 or table.named_units:
        cause = f"needs two phases and a relative '{role}', with no unit"
        raise table.make_column_error(cause, ("first", "second", role))

    # If the headings of the pair are phases, they are really a first row whose value is damaged.
    pair_headings = [table.headings[k] for k in pair_columns]
    if not columns_by_role[role] and None not in find_phase_indices(pair_headings, [*names, ANY_PHASE]):
        raise InputError(f"{table.source}, data row 1: '{table.headings[value_columns[0]]}' is not a number")

    table.report({"the pair": pair_columns, f"the relative {role}": value_columns})
    values = table.parse_numbers(table.cells[:, value_columns])[:, 0]
    return tabulate_pairs(table.cells[:, pair_columns], values, names, table.source)


def _is_matrix(table: TextTable, names: list[str]) -> bool:
    """Return whether the table is a matrix. Three columns are a list of pairs, unless they end in a diagonal's 0."""
    if table.cells.shape[1] != 3:
        return not table.find_columns(NO_ROLE, "|".join(_VALUE_ROLES.values()))

    _, middle, last = table.cells[-1]
    ends_in_zero = last == "" or (is_number(last) and not parse_cells(np.array([[last]]), table.source).any())
    middle_is_phase = not is_number(middle) and middle in (*names, ANY_PHASE)
    return len(names) <= 3 and ends_in_zero and not middle_is_phase


def _read_matrix(table: TextTable, names: list[str]) -> np.ndarray:
    """Read a matrix in the order of ``names``. The phases' names may stand above it, to its left, or in both places."""
    n_phases = len(names)
    cells = table.cells
    header = find_phase_headings(table, names)
    if header and not table.has_commented_headings:
        cells = np.vstack([header, cells])  # names may be numbers, so only the shape tells whether there are any

    n_name_rows = len(cells) - n_phases
    n_name_columns = cells.shape[1] - n_phases
    if n_name_rows not in (0, 1) or n_name_columns not in (0, 1):
        cause = f"has {len(cells)} rows and {cells.shape[1]} columns, so it is no matrix for {n_phases} phases"
        if cells.shape[1] == 2:
            raise table.make_column_error(f"{cause}. It may be a law of the misorientation", ("angle", "tension"))
        raise table.make_column_error(f"{cause}. It may list pairs", ("first", "second", "tension"))

    # The names above order the columns, and those to the left order the rows. If there is one list, it orders both.
    name_lists = []
    if n_name_rows:
        name_lists.append(cells[0, n_name_columns:].tolist())
    if n_name_columns:
        name_lists.append(cells[n_name_rows:, 0].tolist())
    if not name_lists and header:
        name_lists.append(header)
    orders = [find_phase_columns(name_list, names, table.source) for name_list in name_lists] or [np.arange(n_phases)]
    column_order = orders[0]
    row_order = orders[-1]
    table.report({"the names": list(range(n_name_columns)), "the matrix": list(range(n_name_columns, cells.shape[1]))})

    cells = cells[n_name_rows:, n_name_columns:][np.ix_(row_order, column_order)]
    cells = np.where(cells == "", cells.T, cells)  # a triangle is mirrored
    is_blank_diagonal = (cells == "") & np.eye(n_phases, dtype=bool)
    return table.parse_numbers(np.where(is_blank_diagonal, "0", cells))
