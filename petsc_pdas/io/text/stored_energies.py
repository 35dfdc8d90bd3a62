"""The grains' stored energies, from one value, a value for each grain, or a text table."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...options import Given, parse_option_numbers, split_option_list
from ..arrays import as_real_array, read_npy
from ..names import GRAIN_HEADINGS, find_in_best_list, normalise_ids, phases_by_list_length, strip_prefixes
from .cells import is_number
from .tables import TextTable
from .units import ENERGY, find_units, separate_words

_ROLES = ("grain", "energy")
_ENERGY_HEADINGS = ".*(energ|stored).*"
_PLAIN_WORDS = "stored|energy|energies|density|deformation|grain|avg|mean|value|[es]"  # these hide no unit
_SIGN_OF_ENERGY_UNIT = r"(?i)j ?/|[kmg]j|[kmg]pa|mol\b"  # also of one that is not converted, such as J/mol

# The largest stored energy of a specimen is usually within these bounds, in J/m³.
MIN_USUAL_ENERGY = 1e2
MAX_USUAL_ENERGY = 1e10


def read_stored_energies(given: Given, names: list[str], in_data: list[str], fixed: np.ndarray) -> np.ndarray:
    """Return each phase's stored energy in J/m³, with shape (n_phases,). That of a fixed phase is 0.

    ``in_data`` has the phases' names before ``-names`` changed them, and ``fixed`` is a mask of shape (n_phases,).
    """
    source, ids, values = _read_values(given)
    values = np.atleast_1d(values)
    if values.ndim != 1 or values.min(initial=0) < 0:
        raise InputError(f"{source} needs one value, or one for each grain, and none may be negative")

    energies = np.zeros(len(names))
    if ids is not None:
        energies[_match_ids(source, ids, names, in_data, fixed)] = values
    else:
        phases_by_length = {1: slice(None)} | phases_by_list_length(names, in_data, fixed)
        if len(values) not in phases_by_length:
            raise InputError(f"{source} has {len(values)} values for {np.sum(~fixed)} grains")
        energies[phases_by_length[len(values)]] = values
    return energies * ~fixed


def _read_values(given: Given) -> tuple[str, list[str] | None, np.ndarray]:
    """Return the source's name for messages, the grains' ids if it has any, and the values."""
    option = "-stored_energy"
    if isinstance(given, Mapping):
        return option, [str(name) for name in given], as_real_array(list(given.values()), option)
    if not isinstance(given, str):
        return option, None, as_real_array(given, option)
    if is_number(split_option_list(given)[0]):
        return option, None, np.array(parse_option_numbers("stored_energy", given))
    if given.lower().endswith(".npy"):
        return given, None, as_real_array(read_npy(Path(given)), given)

    table = TextTable(given, _ROLES)
    ids, values = _read_table(table)
    return table.source, ids, values


def _match_ids(source: str, ids: list[str], names: list[str], in_data: list[str], fixed: np.ndarray) -> list[int]:
    """Return the phase of each id. Raise unless all are known, none comes twice, and only fixed phases are left out."""
    found = find_in_best_list(ids, [names, in_data, strip_prefixes(in_data)])
    if None in found:
        raise InputError(f"{source}: there is no grain '{ids[found.index(None)]}'; the first is called '{names[0]}'")
    phases = [phase for phase in found if phase is not None]
    if len(set(phases)) < len(phases):
        raise InputError(f"{source} lists a grain twice")

    missing = [names[phase] for phase in sorted(set(np.flatnonzero(~fixed)) - set(phases))]
    if missing:
        raise InputError(
            f"{source} has no value for {len(missing)} grain(s): {', '.join(missing[:8])}. Give 0 for those that are "
            "recrystallised"
        )
    return phases


def _read_table(table: TextTable) -> tuple[list[str] | None, np.ndarray]:
    """Return the grains' ids if the table has any, and their stored energies in J/m³."""
    grain_columns, energy_column = _choose_columns(table)

    # Commented headings may really be a title, so then the unit may stand in any of them.
    heading = separate_words(table.label(energy_column))
    headings = " ".join(table.headings) if table.has_commented_headings else heading
    title = f"{table.title} {headings}"
    names_a_unit = re.search(_SIGN_OF_ENERGY_UNIT, title) or find_units(title, ENERGY)

    # A column that says neither what it is nor its unit may hold another measure, such as a density of dislocations.
    if heading and not (table.named_units or names_a_unit or _is_plain_heading(heading)):
        largest = table.parse_numbers(table.cells[:, [energy_column]]).max()
        if not MIN_USUAL_ENERGY <= largest <= MAX_USUAL_ENERGY:
            raise table.make_column_error(f"has '{heading}', which does not look like a stored energy in J/m3", _ROLES)

    values, unit = table.read_quantity("energy", energy_column, ENERGY, _PLAIN_WORDS, title if names_a_unit else "")
    table.report({"the grain": grain_columns[:1], f"the stored energy in {unit.name}": [energy_column]})
    ids = normalise_ids(table.cells[:, grain_columns[0]]) if grain_columns else None
    return ids, values


def _choose_columns(table: TextTable) -> tuple[list[int], int]:
    """Return the columns that may hold the grains' ids, and the column of the energy.

    The rows are a value, or a grain and its value. Among further columns, those two need headings.
    """
    grain_columns = table.find_columns("grain", GRAIN_HEADINGS) or table.find_columns("grain", "phase(id|name)?")
    energy_columns = [k for k in table.find_columns("energy", _ENERGY_HEADINGS) if k not in grain_columns]
    if len(table.filled_columns) <= 2:
        if len(energy_columns) != 1:
            energy_columns = [k for k in table.filled_columns if k not in grain_columns[:1]][-1:]
        grain_columns = [k for k in table.filled_columns if k not in energy_columns]

    needs_grain_column = len(table.filled_columns) > 1 and "energy" not in table.named_columns
    if len(energy_columns) != 1 or (needs_grain_column and len(grain_columns) != 1):
        raise table.make_column_error("does not say which are the grain and its stored energy", _ROLES)
    return grain_columns, energy_columns[0]


def _is_plain_heading(heading: str) -> bool:
    """Return whether the heading says that its column is a stored energy, and says nothing else."""
    names_energy = re.search(_ENERGY_HEADINGS, heading.lower())
    return bool(names_energy and re.fullmatch(rf"(?i)(?:(?:{_PLAIN_WORDS})\W*)*", heading))
