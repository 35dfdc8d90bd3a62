"""Read ``-wall_tensions``, and find the energy of each phase on each facet of the walls."""

from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ...io.names import find_phase_indices, fold_name, require_phase_indices
from ...io.pair_values import ANY_PHASE
from ...mesh.facets import find_wall_facets, node_keys
from ...mesh.mesh import Mesh
from ...options import Given, parse_option_numbers, split_option_list

_OPTION = "-wall_tensions"

# The everyday names of the near and far sides along each axis, by the number of axes. The last axis points up.
_SIDE_NAMES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


class WallEntries(list[tuple[str | None, int, float]]):
    """Rows of a wall's name (or None for all walls), a phase's number, and that phase's energy on that wall."""


def read_wall_entries(given: Given, names: list[str]) -> WallEntries:
    """Read text such as ``bottom:liquid=0.1``, or a mapping. Entries for all phases come before those for one."""
    if isinstance(given, WallEntries):
        return given
    labelled_values = _list_labelled_values(given)
    if not labelled_values or not all(label for label, _ in labelled_values):
        raise InputError(f"{_OPTION} must look like liquid=0.1,vapour=0.6 or bottom:liquid=0.1, not '{given}'")

    energies: dict[tuple[str | None, int | None], float] = {}
    for label, value in labelled_values:
        wall_and_phase = _parse_label(label, names)
        energy = parse_option_numbers("wall_tensions", [value])[0]
        if energies.setdefault(wall_and_phase, energy) != energy:
            raise InputError(f"{_OPTION} gives {label} two different values")

    for_all_phases: list[tuple[str | None, int, float]] = []
    for_one_phase = []
    for (wall, phase), energy in energies.items():
        if phase is None:
            for_all_phases += [(wall, k, energy) for k in range(len(names))]
        else:
            for_one_phase.append((wall, phase, energy))
    return WallEntries(for_all_phases + for_one_phase)


def _list_labelled_values(given: Given) -> list[tuple[str, Given]]:
    """Return pairs of a label, ``PHASE`` or ``WALL:PHASE``, and its value."""
    labelled_values: list[tuple[str, Given]] = []
    if not isinstance(given, Mapping):
        for item in split_option_list(given):
            label, _, value = item.rpartition("=")
            labelled_values.append((label, value))
        return labelled_values

    for key, value in given.items():
        label = ":".join(map(str, key)) if isinstance(key, tuple) else str(key)
        if isinstance(value, Mapping):
            labelled_values += [(f"{label}:{phase}", energy) for phase, energy in value.items()]
        else:
            labelled_values.append((label, value))
    return labelled_values


def _parse_label(label: str, names: list[str]) -> tuple[str | None, int | None]:
    """Return the wall and the phase that a label names. None stands for all walls, or for all phases."""
    if find_phase_indices([label], names)[0] is not None:  # A phase's own name may contain a colon.
        wall_name = ""
        phase_name = label
    else:
        wall_name, _, phase_name = label.rpartition(":")

    wall = wall_name.strip(f" {ANY_PHASE}") or None
    phase_name = phase_name.strip()
    if phase_name == ANY_PHASE and ANY_PHASE not in names:
        return wall, None
    return wall, require_phase_indices([phase_name], names, _OPTION)[0]


def classify_walls(entries: WallEntries, mesh: Mesh, n_phases: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the facets of the walls, the class of each, and the energies, with shape (n_classes, n_phases).

    Facets that lie in the same walls form a *class*.
    A value for a named wall overrides one for all walls. Where named walls overlap, the later entry holds.
    """
    entries = WallEntries(sorted(entries, key=lambda entry: entry[0] is not None))
    facets = find_wall_facets(mesh)
    if not len(facets):
        raise InputError(f"{_OPTION} is given, but the mesh has no walls: it is closed or periodic")

    # Each phase that the entries name is a kind, and all the others share a last one.
    named_phases = sorted({phase for _, phase, _ in entries})
    kind = np.full(n_phases, len(named_phases))
    kind[named_phases] = np.arange(len(named_phases))

    walls = list(dict.fromkeys(wall for wall, _, _ in entries))
    wall_has_facet = [_select_facets(wall, mesh, facets) for wall in walls]
    wall_has_class, facet_class = np.unique(wall_has_facet, axis=1, return_inverse=True)
    n_classes = wall_has_class.shape[1]

    energy = np.zeros((n_classes, len(named_phases) + 1))
    for wall, phase, value in entries:
        energy[wall_has_class[walls.index(wall)], kind[phase]] = value
    return facets, facet_class.ravel(), energy[:, kind]


def _name_box_sides(n_axes: int) -> dict[str, tuple[int, int]]:
    """Map each name of a side of the bounding box to its axis and its end, which is 0 if near and 1 if far."""
    sides = {}
    for axis in range(n_axes):
        sides[f"{'xyz'[axis]}min"] = (axis, 0)
        sides[f"{'xyz'[axis]}max"] = (axis, 1)
    for axis, (near, far) in enumerate(_SIDE_NAMES[n_axes]):
        sides[near] = (axis, 0)
        sides[far] = (axis, 1)
    return sides


def _select_facets(wall: str | None, mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Return a mask of the facets that lie in a wall. A group of the mesh comes before a side of the same name."""
    if wall is None:
        return np.ones(len(facets), dtype=bool)
    group_names = {fold_name(name): name for name in mesh.facet_groups}
    box_sides = _name_box_sides(mesh.points.shape[1])
    folded_name = fold_name(wall)

    if folded_name in group_names:
        group = mesh.facet_groups[wall if wall in mesh.facet_groups else group_names[folded_name]]
        # The sum of its corners' random keys identifies a facet, whatever their order.
        keys = node_keys(len(mesh.points))
        selected = np.isin(keys[facets].sum(axis=1), keys[group].sum(axis=1))
    elif folded_name in box_sides:
        axis, end = box_sides[folded_name]
        low, sides = mesh.bounds
        distance = np.abs(mesh.points[facets, axis] - low[axis] - end * sides[axis])
        selected = np.all(distance < 1e-6 * mesh.spacing, axis=1)
    else:
        known = ", ".join([*mesh.facet_groups, *box_sides])
        raise InputError(f"{_OPTION}: there is no wall '{wall}'; the walls are {known}")

    if not selected.any():
        raise InputError(f"{_OPTION}: '{wall}' has no piece of wall: it is periodic, curved or inside the domain")
    return selected
