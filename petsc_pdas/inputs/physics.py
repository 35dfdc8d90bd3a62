"""From the options to the matrix A, the driving force and the volume constraints."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, notify
from ..limits import MAX_COUPLED_PHASES
from ..mesh.mesh import Mesh
from ..settings import Settings, items, numbers
from ..solver.model import squared_tensions
from .names import find, order, places
from .nodal import at_nodes, commented_header, read_nodal_table
from .tables import Table, is_number, read_npy, read_table, real_array


def _require_few(phases: int, feature: str) -> None:
    if phases > MAX_COUPLED_PHASES:
        raise InputError(f"{feature} work with at most {MAX_COUPLED_PHASES} phases, not {phases}")


def target_volumes(given: Any, phases: int) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(given, str) and given == "equal":
        return np.full(phases, 1 / phases)
    volumes = np.array(numbers("volumes", given))
    if len(volumes) != phases:
        raise InputError(f"-volumes has {len(volumes)} values for {phases} phases")
    if volumes.min() < 0 or abs(volumes.sum() - 1) > 1e-5 * phases:
        raise InputError(f"-volumes must not be negative and must sum to 1; they sum to {volumes.sum():.8g}")
    return volumes / volumes.sum()


def conserved_phases(settings: Settings, names: list[str]) -> np.ndarray:
    conserved = np.full(len(names), settings.conserve_mass and settings.conserve is None)
    if settings.conserve is not None:
        conserved[places(items(settings.conserve), names, "-conserve")] = True
    if conserved.any():
        _require_few(len(names), "volume constraints")
    return conserved


def driving_force(given: Any, mesh: Mesh, names: list[str]) -> np.ndarray:
    """One value per phase, or sites × phases."""
    source, header = "-force", None
    if given is None:
        return np.zeros(len(names))
    if not isinstance(given, str):
        force = real_array(given, "the driving force")
    elif is_number(items(given)[0]):
        force = np.array(numbers("force", given))
    elif given.lower().endswith(".npy"):
        source, force = given, real_array(read_npy(Path(given)), given)
    else:
        source, (header, force) = given, _force_table(Path(given), mesh, names)
    if force.ndim == 2 and 1 in force.shape:
        force, header = force.ravel(), header if len(force) == 1 else None
    if force.ndim not in (1, 2) or force.shape[-1] != len(names):
        raise InputError(
            f"{source} has the shape {force.shape}, but needs one value or column for each of {len(names)} phases"
        )
    if header is not None:
        force = force[..., order(header, names, source)]
    return (force if force.ndim == 1 else at_nodes(force, mesh, source)[mesh.site_node]).astype(float)


def _force_table(path: Path, mesh: Mesh, names: list[str]) -> tuple[list[str] | None, np.ndarray]:
    """Rows of a phase and its force, or a table with a column for each phase."""
    table = read_table(path)
    if table.cells.shape[1] == 2 and len(table.cells) <= len(names) + 1:
        if not is_number(last := table.cells[-1, 1]) and None not in find([last], names):  # the phases are on the right
            table.cells = table.cells[:, ::-1]
        header, cells = table.split_header(text_columns=1)
        if not is_number(table.cells[-1, 0]) or header and None in find(header, names):
            phases, force = places(cells[:, 0].tolist(), names, table.source), np.zeros(len(names))
            if len(set(phases)) < len(phases):
                raise InputError(f"{path} lists a phase twice")
            force[phases] = table.numbers(cells[:, 1:])[:, 0]
            return None, force
    nodal = read_nodal_table(path, names=names)
    return nodal.header, nodal.values if nodal.positions is None else nodal.at_nodes(mesh)


def interaction_matrix(settings: Settings, names: list[str]) -> np.ndarray | None:
    """A, or None for the identity."""
    if settings.tensions is None and settings.interaction is None:
        return None
    _require_few(len(names), "unequal tensions")
    if settings.interaction is not None:
        matrix = _symmetric(settings.interaction, names, "-interaction")
    else:
        tensions = _symmetric(settings.tensions, names, "-tensions")
        if np.any(np.diag(tensions) != 0) or np.any(tensions + np.eye(len(names)) <= 0):
            raise InputError("-tensions must be positive between different phases, and 0 on the diagonal")
        matrix = -(tensions**2)
    _warn_of_wetting(squared_tensions(matrix), names)
    return matrix


def _symmetric(given: Any, names: list[str], option: str) -> np.ndarray:
    source, tensions = (given if isinstance(given, str) else option), option == "-tensions"
    if not isinstance(given, str):
        matrix = real_array(given, option)
    elif tensions and "=" in given and not Path(given).exists():
        rows = [[*item.rpartition("=")[0].split(":"), item.rpartition("=")[2]] for item in items(given)]
        if any(len(row) != 3 for row in rows):
            raise InputError(f"-tensions must look like A:B=1.2,B:C=0.9, not '{given}'")
        matrix = _from_pairs(Table(option, np.array(rows)), names)
    elif given.lower().endswith(".npy"):
        matrix = real_array(read_npy(Path(given)), given)
    else:
        table = read_table(Path(given))
        heads = [cell.casefold() for cell in table.cells[0]]
        if tensions and "tension" in heads and len(heads) >= 3:  # that column, and the first two others
            others = [k for k, head in enumerate(heads) if head != "tension"]
            table.cells = table.cells[:, [*others[:2], heads.index("tension")]]
        matrix = _from_pairs(table, names) if tensions and _lists_pairs(table, names) else _from_square(table, names)
    if matrix.shape != (len(names),) * 2:
        raise InputError(f"{source} has the shape {matrix.shape}, but there are {len(names)} phases")
    if tensions and not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any()):  # only one triangle is given
        matrix = matrix + matrix.T - np.diag(np.diag(matrix))
    gap = np.abs(matrix - matrix.T.astype(float))
    if gap.max() > 1e-12 * np.abs(matrix).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"{source} is not symmetric: it has {matrix[i, j]:g} and {matrix[j, i]:g} for {names[i]} and {names[j]}"
        )
    return (matrix + matrix.T) / 2


def _lists_pairs(table: Table, names: list[str]) -> bool:
    """Three columns are a list of pairs, unless they are a matrix: that ends in the 0 of its diagonal."""
    last = table.cells[-1, -1]
    return table.cells.shape[1] == 3 and not (
        len(names) <= 3 and (last == "" or is_number(last) and not table.numbers(table.cells[-1:, -1:]).any())
    )


def _from_pairs(table: Table, names: list[str]) -> np.ndarray:
    """Rows of phase, phase, tension. Pairs that are not listed have the tension 1."""
    header, cells = table.split_header(text_columns=2)
    if header and None not in find(header[:2], names):  # it is a pair, with a slip in its number
        cells = table.cells
    first, second = (places(cells[:, k].tolist(), names, table.source) for k in (0, 1))
    values = table.numbers(cells[:, 2:])[:, 0]
    matrix = 1 - np.eye(len(names))
    low, high = np.minimum(first, second), np.maximum(first, second)
    matrix[low, high] = matrix[high, low] = values
    if np.any(matrix[low, high] != values):
        raise InputError(f"{table.source} gives one pair of phases two different tensions")
    return matrix


def _from_square(table: Table, names: list[str]) -> np.ndarray:
    """A matrix, with or without the names above it and to its left."""
    size, cells = len(names), table.cells
    above, left = len(cells) - size, cells.shape[1] - size
    if above not in (0, 1) or left not in (0, 1):
        raise InputError(
            f"{table.source} has {len(cells)} rows and {cells.shape[1]} columns, but there are {size} phases"
        )
    labels = [cells[0, left:].tolist()] * above + [cells[above:, 0].tolist()] * left
    if not labels and (comment := commented_header(table, names)):
        labels = [comment]
    orders = [order(part, names, table.source) for part in labels] or [np.arange(size)]
    cells = cells[above:, left:][np.ix_(orders[-1], orders[0])]
    cells = np.where(cells == "", cells.T, cells)  # a triangle is mirrored
    return table.numbers(np.where((cells == "") & np.eye(size, dtype=bool), "0", cells))


def _warn_of_wetting(squares: np.ndarray, names: list[str]) -> None:
    """Phase k enters the interface of i and j once s_ij > √2·min(s_ik, s_jk)."""
    others = squares + np.diag(np.full(len(names), np.inf))
    if others.min() <= 0:
        i, j = np.unravel_index(others.argmin(), others.shape)
        notify(f"phases {names[i]} and {names[j]} have no surface tension, so they will mix")
        return
    excess = squares / (2 * others.min(axis=1, keepdims=True))
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    if excess[i, j] > 1 + 1e-12:
        notify(
            f"a third phase, {names[others[i].argmin()]}, will enter the interface between {names[i]} and {names[j]} "
            "and lower its tension, which is more than √2 times that of a neighbouring pair"
        )
