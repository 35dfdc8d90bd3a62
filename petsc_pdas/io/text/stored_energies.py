"""The grains' stored energies: one value, one for each grain, or a table."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...options import Given, items, numbers
from .arrays import is_number, parsed_table, read_npy, real_array
from .decoding import read_text
from .names import as_ids, bare_numbers, find

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}  # of any case: no stored energy is in millijoules
_UNIT = r"(?<![a-z])([kmg]?)[ _]?(?:j[ /_·*]*(?:per[ _]*)?(c?m)\^?-?3|pa)(?![a-z])"
_HEADINGS = "head two columns as in 'grain' and 'stored energy (J/m3)'; kJ/m3, MJ/m3 and MPa are known too"


def given_energies(given: Given, names: list[str], in_data: list[str], fixed: np.ndarray) -> np.ndarray:
    """In J/m³ for each phase, and 0 for the fixed ones. ``in_data`` has the names before ``-names`` changed them."""
    source, ids = "-stored_energy", None
    if isinstance(given, Mapping):
        ids, values = [str(name) for name in given], real_array(list(given.values()), source)
    elif not isinstance(given, str):
        values = real_array(given, source)
    elif is_number(items(given)[0]):
        values = np.array(numbers("stored_energy", given))
    elif given.lower().endswith(".npy"):
        source, values = given, real_array(read_npy(Path(given)), given)
    else:
        source, (ids, values) = given, _from_table(given, read_text(Path(given)))
    values, energies = np.atleast_1d(values), np.zeros(len(names))
    if values.ndim != 1 or values.min(initial=0) < 0:
        raise InputError(f"{source} needs one value, or one for each grain, and none may be negative")
    if ids is not None:
        energies[_phases(source, ids, names, in_data, fixed)] = values
    else:
        listed = {
            1: slice(None),
            int(np.sum(~fixed)): ~fixed,
            len(in_data): slice(len(in_data)),
            len(names): slice(None),
        }
        if len(values) not in listed:
            raise InputError(f"{source} has {len(values)} values for {np.sum(~fixed)} grains")
        energies[listed[len(values)]] = values
    return energies * ~fixed


def _phases(source: str, ids: list[str], names: list[str], in_data: list[str], fixed: np.ndarray) -> list[int | None]:
    numbered = bare_numbers(in_data)
    found = max((find(ids, known) for known in (names, in_data, numbered)), key=lambda places: len({*places} - {None}))
    if None in found:
        raise InputError(f"{source}: there is no grain '{ids[found.index(None)]}'; the first is called '{names[0]}'")
    if len(set(found)) < len(found):
        raise InputError(f"{source} lists a grain twice")
    if missing := [names[k] for k in sorted({*np.flatnonzero(~fixed)} - {*found})]:
        raise InputError(
            f"{source} has no value for {len(missing)} grain(s): {', '.join(missing[:8])}. Give 0 for those that are "
            "recrystallised"
        )
    return found


def _from_table(source: str, text: str) -> tuple[list[str] | None, np.ndarray]:
    """Rows of a value, or of a grain and its value. Among further columns, those two need headings."""
    table = parsed_table(text, source)
    header, cells = table.split_header(text_columns=int(table.cells.shape[1] == 2 and is_number(table.cells[-1, 1])))
    heads = [head.lower() for head in header or table.comment or []]
    energy = [k for k, head in enumerate(heads) if re.search(r"energy|stored", head)]
    grain = [k for k, head in enumerate(heads) if re.fullmatch(r"(grain|feature|phase)?[ _]?(ids?|name|label|)", head)]
    grain = [k for k in grain if heads[k] and k not in energy]
    if cells.shape[1] <= 2 and len(grain) < cells.shape[1]:
        energy = energy if len(energy) == 1 else [int(grain != [1]) * (cells.shape[1] - 1)]
        grain = [k for k in range(cells.shape[1]) if k not in energy]
    elif len(energy) != 1 or len(grain) != 1:
        raise InputError(f"{source} does not say which columns to read: {_HEADINGS}")
    above = text[: re.search(rf"(?m)^[^#\n]*(?<![\w.^-]){re.escape(cells[0, energy[0]])}(?![\w.])|\Z", text).start()]  # type: ignore[union-attr]
    values = table.numbers(cells[:, energy])[:, 0] * _unit(source, header[energy[0]] if header else "", above)
    return as_ids(cells[:, grain[0]]) if grain else None, values


def _unit(source: str, heading: str, above: str) -> float:
    """In J/m³. The heading names it, or else a title or comment above the rows."""
    heading, above = (unicodedata.normalize("NFKC", text).replace("−", "-").lower() for text in (heading, above))
    found = re.search(_UNIT, heading) or re.search(_UNIT, above)
    if found is None and (re.search(r"[(\[/]", heading) or re.search(r"j ?/|[kmg]j|[kmg]pa|mol\b", above)):
        raise InputError(f"{source} gives its energies in a unit that is not known: {_HEADINGS}")
    return 1.0 if found is None else _PREFIXES[found[1]] * (1e6 if "cm" in found.groups() else 1.0)
