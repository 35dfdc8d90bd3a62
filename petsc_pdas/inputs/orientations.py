"""``-orientations``: a quaternion for each grain."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..crystals import from_bunge, quaternions
from ..errors import InputError, notify
from .names import find
from .tables import Table, is_number, read_npy, read_table, real_array

_UNIT_LENGTH = 2e-3  # by which a rounded quaternion may be off
_ANGLES = ("phi1|euler(?:angles?)?1|e1", "phi|euler(?:angles?)?2|e2", "phi2|euler(?:angles?)?3|e3")
_ANGLES_FROM_ZERO = tuple(f"(?:avg)?euler(?:angles?)?{k}" for k in range(3))
_PARTS = (("q?w", "q?x", "q?y", "q?z"), ("q0", "q1", "q2", "q3"), ("a", "b", "c", "d"))
_IDS = ("(?:grain|feature|cell)?(?:ids?|name|label|number|no|nr)|grain", "phase")
_HEADINGS = "phi1, Phi, phi2, with 'deg' or 'rad' after each; or w, x, y, z"


@dataclass
class Orientations:
    source: str
    values: np.ndarray
    ids: list[str] | None = None  # without them, the rows follow the phases
    crystal: str | None = None
    may_lack: bool = False  # whether grain 0 is the file's void, which has no orientation

    def of_phases(self, names: list[str], in_data: list[str], fixed: np.ndarray) -> np.ndarray:
        """NaN for fixed phases. ``in_data`` has the phases' names before ``-names`` changed them."""
        result = np.full((len(names), 4), np.nan)
        if self.ids is None:
            rows = {len(names): slice(None), len(in_data): slice(len(in_data)), int(np.sum(~fixed)): ~fixed}
            if len(self.values) not in rows:
                raise InputError(f"{self.source} has {len(self.values)} orientations for {np.sum(~fixed)} grains")
            result[rows[len(self.values)]] = self.values
        else:
            numbered = [re.sub(r"^\D+(?=\d+$)", "", name) for name in in_data]  # Neper calls grain 7 poly7
            tries = [names, in_data, *[numbered] * (len(set(numbered)) == len(numbered))]
            if not any(map(is_number, names)) and all(map(is_number, self.ids)):
                tries = tries[:0:-1] + tries[:1]  # a number is a position only if it is nothing else
            found = max((find(self.ids, known) for known in tries), key=lambda places: len(set(places) - {None}))
            phases = [place for place in found if place is not None]
            if len(set(phases)) < len(phases):
                raise InputError(f"{self.source} lists a grain twice")
            result[phases] = self.values[[place is not None for place in found]]
            missing = [names[k] for k in np.setdiff1d(np.flatnonzero(~fixed), phases)]
            if missing == ["0"] and self.may_lack:
                notify(f"phase 0 has no orientation in {self.source}, so all its boundaries count as high-angle")
            elif missing:
                raise InputError(
                    f"{self.source} has no orientation for {len(missing)} grain(s): {', '.join(missing[:8])}"
                )
        result[fixed] = np.nan
        return result


def random_orientations(count: int, seed: int) -> Orientations:
    values = np.random.default_rng([seed, 1]).normal(size=(count, 4))
    return Orientations("-orientations", values / np.linalg.norm(values, axis=1, keepdims=True))


def given_orientations(given: Any) -> Orientations:
    if isinstance(given, Rotation):
        return Orientations("-orientations", quaternions(given))
    if not isinstance(given, str):
        return _from_numbers("-orientations", real_array(given, "-orientations"))
    if given.lower().endswith(".npy"):
        return _from_numbers(given, real_array(read_npy(Path(given)), given))
    return _from_table(read_table(Path(given)))


def _from_table(table: Table) -> Orientations:
    header, cells = table.split_header(text_columns=1)
    header = header or table.comment
    if header is None:
        if all(map(is_number, cells[:, 0])):
            return _from_numbers(table.source, table.numbers(cells))
        if cells.shape[1] not in (4, 5):
            raise InputError(f"{table.source} needs three Euler angles or a quaternion after each name")
        return _read(table.source, table.numbers(cells[:, 1:]), cells[:, 0].tolist(), "")
    unit = r"deg(?:rees?)?|rad(?:ians?)?|°"
    heads = [re.sub(rf"{unit}|[\W_]", "", head.lower().replace("φ", "phi").replace("ϕ", "phi")) for head in header]

    def column(pattern: str) -> int | None:
        return next((k for k, head in enumerate(heads) if re.fullmatch(pattern, head)), None)

    for patterns in (_ANGLES, _ANGLES_FROM_ZERO, *_PARTS):
        columns = [k for k in map(column, patterns) if k is not None]
        if len(columns) == len(patterns):
            first = next((k for k in map(column, _IDS) if k is not None), None)
            if first is None and 0 not in columns and heads[0] and all(map(str.isdigit, cells[:, 0])):
                first = 0 if len(set(cells[:, 0])) == len(cells) else None
            elif first is not None and heads[first] == "phase" and len(set(cells[:, first])) < len(cells):
                first = None  # it is the material, as EBSD software means the word
            units = {word[0] for k in columns for word in re.findall(unit, header[k].lower())}
            ids = None if first is None else [re.sub(r"(?<=\d)[.,]0+$", "", x) for x in cells[:, first]]
            said = "radians" if units == {"r"} else "degrees" if units and "r" not in units else ""
            return _read(table.source, table.numbers(cells[:, columns]), ids, said, headed=True)
    raise InputError(f"{table.source} has the headings {', '.join(header)}; orientations need {_HEADINGS}")


def _from_numbers(source: str, values: np.ndarray) -> Orientations:
    """Three angles or a quaternion in each row, perhaps after the grain's number."""
    width = values.shape[1] if values.ndim == 2 else 0
    if width == 3 or width == 4 and np.abs(np.linalg.norm(values, axis=1) - 1).max() <= _UNIT_LENGTH:
        return _read(source, values, None, "")
    if width in (4, 5) and np.all(values[:, 0] == np.round(values[:, 0])):
        return _read(source, values[:, 1:], [str(int(number)) for number in values[:, 0]], "")
    raise InputError(
        f"{source} needs three Euler angles or a unit quaternion in each row, perhaps after the grain's number"
    )


def _read(source: str, values: np.ndarray, ids: list[str] | None, unit: str, headed: bool = False) -> Orientations:
    if values.shape[1] == 4:
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        if np.abs(lengths - 1).max() > _UNIT_LENGTH:
            raise InputError(f"{source}, data row {np.abs(lengths - 1).argmax() + 1}: the quaternion's length is not 1")
        if not headed and source != "-orientations":
            notify(f"the quaternions of {source} are taken with the scalar first; headings w, x, y, z give any order")
        return Orientations(source, values / lengths, ids)
    small = np.abs(values).max() <= 2 * np.pi + 1e-3
    if unit == "radians" and not small:
        raise InputError(f"{source} says radians, but has an angle of {np.abs(values).max():g}")
    if not unit and small:
        notify(
            f"the Euler angles of {source} are all below 2π, and are taken as radians; headings can say: {_HEADINGS}"
        )
    return Orientations(source, from_bunge(values if small and unit != "degrees" else np.radians(values)), ids)
