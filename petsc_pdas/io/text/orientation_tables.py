"""Orientations from arrays and text tables. Their conventions come from the headings, or from a title above them."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError, notify
from ...options import Given
from ...physics.crystals import from_euler, from_rodrigues, quaternions
from ..orientations import FULL_TURN, Orientations
from .arrays import Table, is_number, parsed_table, read_npy, real_array
from .decoding import read_text
from .names import as_ids

_UNIT_LENGTH = 2e-3  # by which a rounded quaternion may be off
_UNIT, _SENSE = r"deg(?:rees?)?|rad(?:ians?)?|°", r"inverse|inverted"
# For each way to head the columns, the patterns of the headings; a quaternion's start with its scalar.
_COLUMNS = {
    "Euler": ("phi1|euler(?:angles?)?1|e1", "phi|euler(?:angles?)?2|e2", "phi2|euler(?:angles?)?3|e3"),
    "DREAM.3D's Euler": tuple(f"(?:avg)?euler(?:angles?)?{k}" for k in range(3)),
    "Rodrigues": tuple(f"(?:rodrigues(?:vector)?r?|rod|r)[{k}{x}]" for k, x in zip("123", "xyz")),
    "wxyz": ("q?w", "q?x", "q?y", "q?z"),
    "DREAM.3D's quaternion": tuple(f"avgquats{k}" for k in (3, 0, 1, 2)),
    "numbered": ("q0", "q1", "q2", "q3"),
    "abcd": ("a", "b", "c", "d"),
}
_IDS = ("(?:grain|feature|cell)?(?:ids?|name|label|number|no|nr)|grain", "phase")
_MATERIALS = "material(?:id|name)?|phases?|phase(?:id|name)"
_TEXTURE_CONVENTIONS = {"b": "bunge", "k": "kocks", "r": "roe"}
_ANGLE_HEADINGS = "phi1, Phi, phi2, with 'deg' or 'rad' after each"
_QUATERNION_HEADINGS = "w, x, y, z if they turn the sample's axes onto the crystal's, or 'w inverse', x, y, z if back"


def given_orientations(given: Given) -> Orientations:
    if isinstance(given, Rotation):
        return Orientations("-orientations", quaternions(given), "rotations")
    if not isinstance(given, str):
        return _from_numbers("-orientations", real_array(given, "-orientations"))
    if given.lower().endswith(".npy"):
        return _from_numbers(given, real_array(read_npy(Path(given)), given))
    return _from_text(given, read_text(Path(given)))


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|\"]+", re.sub(r"(?<=\d),(?=\d)", ".", line) if re.search(r"[;\t|]", line) else line)


def _from_text(source: str, text: str) -> Orientations:
    """Above the rows there may be a title, then a count of the rows, and then the headings."""
    lines = [line for line in text.splitlines() if _words(line) and not re.match(r'```|"?sep=', line)]

    def is_row(line: str) -> bool:
        words = _words(line)
        return not line.startswith("#") and sum(map(is_number, words)) >= max(3, len(words) / 2)

    # The three lines before a texture's "B 500" may be rows of numbers too, and a remark may follow it.
    textures = (re.match(r"(?i)([bkr] \d+)(?: \D|$)", " ".join(_words(line))) for line in lines[:4])
    for k, found in enumerate(list(textures)):
        if found and not is_row(lines[k]):
            lines = [found[1], *lines[k + 1 :]]
            break
    first = next((k for k, line in enumerate(lines) if is_row(line)), 0)
    above, rows = lines[:first], [line for line in lines[first:] if not line.startswith("#")]
    counts = [re.fullmatch(r"(?i)(?:([bkr]) )?(\d+)", " ".join(_words(line))) for line in above]
    letter, count = next((found.groups() for found in counts[::-1][:2] if found), (None, None))
    if count is not None:
        # DREAM.3D appends lists of neighbours, and a texture file the grains of further steps.
        rows = rows[: next((k for k, line in enumerate(rows) if not is_row(line)), len(rows))]
        if int(count) != len(rows):
            raise InputError(f"{source} announces {count} grains above its rows, but has {len(rows)}")
    table, title = parsed_table("\n".join(rows), source), " ".join(above).lower()
    if letter is not None:  # the texture format of VPSC and MOOSE: three angles in degrees, and a weight
        convention, angles = _TEXTURE_CONVENTIONS[letter.lower()], table.numbers(table.cells[:, :3])
        return Orientations(source, from_euler(angles, convention), f"{convention.title()}'s Euler angles in degrees")
    if above and not counts[-1] and (headed := _with_headings(source, above[-1], rows, title)):
        return headed
    if all(map(is_number, table.cells[:, 0])):
        return _from_numbers(source, table.numbers(table.cells), title)
    if table.cells.shape[1] not in (4, 5):
        raise InputError(f"{source} needs three Euler angles or a quaternion after each name")
    return _read(source, table.numbers(table.cells[:, 1:]), table.cells[:, 0].tolist(), "", title)


def _with_headings(source: str, line: str, rows: list[str], title: str) -> Orientations | None:
    """None if the line above the rows is no heading for each of their columns, but a title."""
    if line.startswith(("#", "*", "%")):
        table = parsed_table("\n".join(rows), source)
        bare = re.sub(r"\s+(?=[(\[])", "", line.lstrip("#*% "))  # a unit in brackets belongs to the word before it
        header, cells = (
            [word.strip() for word in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", bare) else " +", bare)],
            table.cells,
        )
    else:
        try:
            table = parsed_table("\n".join([line, *rows]), source)
        except InputError:
            return None
        found, cells = table.split_header(text_columns=1)
        header = found or []
    if len(header) != cells.shape[1] or "" in header[1:]:
        return None
    return _from_columns(table, header, cells, title)


def _from_columns(table: Table, header: list[str], cells: np.ndarray, title: str) -> Orientations:
    spelt = (head.lower().replace("φ", "phi").replace("ϕ", "phi") for head in header)
    heads = [re.sub(rf"{_UNIT}|{_SENSE}|[\W_]", "", head) for head in spelt]

    def column(pattern: str) -> int | None:
        return next((k for k, head in enumerate(heads) if re.fullmatch(pattern, head)), None)

    for kind, patterns in _COLUMNS.items():
        columns = [k for k in map(column, patterns) if k is not None]
        if len(columns) < len(patterns):
            continue
        first, material = next((k for k in map(column, _IDS) if k is not None), None), column(_MATERIALS)
        if first is None and 0 not in columns and heads[0] and all(map(str.isdigit, cells[:, 0])):
            first = 0 if len(set(cells[:, 0])) == len(cells) else None
        elif first is not None and heads[first] == "phase" and len(set(cells[:, first])) < len(cells):
            first = None  # it is the material, as EBSD software means the word
        ids = None if first is None else as_ids(cells[:, first])
        own = " ".join(header[k] for k in columns).lower()
        above = title.removesuffix(" ".join(header).lower()) if not _units(own) else ""
        result = _read(table.source, table.numbers(cells[:, columns]), ids, kind, f"{own} {above}")
        if material is not None and material != first:
            result.materials = np.unique(cells[:, material], return_inverse=True)[1]
        return result
    raise InputError(
        f"{table.source} has the headings {', '.join(header)}; orientations need {_ANGLE_HEADINGS}; or r1, r2, r3 for "
        f"Rodrigues vectors; or for quaternions {_QUATERNION_HEADINGS}"
    )


def _from_numbers(source: str, values: np.ndarray, title: str = "") -> Orientations:
    """Three numbers or a quaternion in each row, perhaps after the grain's number."""
    width = values.shape[1] if values.ndim == 2 else 0
    if width == 3 or width == 4 and np.abs(np.linalg.norm(values, axis=1) - 1).max() <= _UNIT_LENGTH:
        return _read(source, values, None, "", title)
    if width in (4, 5) and np.all(values[:, 0] == np.round(values[:, 0])):
        return _read(source, values[:, 1:], [str(int(number)) for number in values[:, 0]], "", title)
    raise InputError(
        f"{source} needs three Euler angles or a unit quaternion in each row, perhaps after the grain's number; with "
        f"further columns, head the angles {_ANGLE_HEADINGS}"
    )


def _units(said: str) -> set[str]:
    return {"radians" if word[0] == "r" else "degrees" for word in re.findall(rf"(?<![a-z])(?:{_UNIT})(?![a-z])", said)}


def _read(source: str, values: np.ndarray, ids: list[str] | None, kind: str, said: str) -> Orientations:
    """``kind`` is a key of ``_COLUMNS``, or blank without headings. ``said`` has the words above the numbers."""
    inverse = bool(re.search(_SENSE, said)) or kind == "DREAM.3D's quaternion"
    if values.shape[1] == 4:
        turns, descriptor = _quaternions(source, values, kind, inverse), "quaternions"
    elif kind == "Rodrigues" or not kind and "rodrigues" in said:
        turns, descriptor = from_rodrigues(values), "Rodrigues vectors"
    else:
        unit = _unit_of_angles(source, values, kind, _units(said))
        convention = next(iter(re.findall(r"\b(?:kocks|roe)\b", said)), "bunge")
        turns = from_euler(np.degrees(values) if unit == "radians" else values, convention)
        descriptor = f"{convention.title()}'s " * (convention != "bunge") + f"Euler angles in {unit}"
    return Orientations(source, turns * ([1, -1, -1, -1] if inverse else 1), "inverse " * inverse + descriptor, ids)


def _quaternions(source: str, values: np.ndarray, kind: str, inverse: bool) -> np.ndarray:
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    if np.abs(lengths - 1).max() > _UNIT_LENGTH:
        raise InputError(f"{source}, data row {np.abs(lengths - 1).argmax() + 1}: the quaternion's length is not 1")
    if kind == "abcd" and not inverse:
        raise InputError(
            f"the headings a, b, c, d of {source} do not give the sense of its quaternions. Head them "
            f"{_QUATERNION_HEADINGS}, as orix's do"
        )
    if source != "-orientations" and (not kind or kind == "numbered" and not inverse):
        notify(
            f"the quaternions of {source} are taken with the scalar first, and in Neper's sense. Headings settle that: "
            f"{_QUATERNION_HEADINGS}"
        )
    return values / lengths


def _unit_of_angles(source: str, values: np.ndarray, kind: str, said: set[str]) -> str:
    largest = np.abs(values).max()
    if len(said) > 1:
        raise InputError(f"{source} says both degrees and radians: give all its angles in one unit")
    if said == {"radians"} and largest > FULL_TURN:
        raise InputError(f"{source} says radians, but has an angle of {largest:g}")
    if said:
        return said.pop()
    mostly_small = np.median(np.abs(values[values != 0])) <= FULL_TURN if largest else False
    if not kind and mostly_small and (values[:, 1].min() < 0 or largest > FULL_TURN and values.min() < 0):
        doubt = f"{source} has small and negative numbers, which look like Rodrigues vectors and not like Euler angles"
        if source != "-orientations":
            raise InputError(f"{doubt}. Give them in a table with the headings r1, r2, r3; or {_ANGLE_HEADINGS}")
        notify(f"{doubt}. They are taken as angles; a SciPy Rotation leaves no doubt")
    unit = "degrees" if largest > FULL_TURN else "radians"
    if unit == "radians" and kind != "DREAM.3D's Euler" or unit == "degrees" and mostly_small and not kind:
        notify(
            f"the numbers of {source} are {'all' if unit == 'radians' else 'mostly'} below 2π, and are taken as "
            f"{unit}. Headings settle that: {_ANGLE_HEADINGS}; or r1, r2, r3 for Rodrigues vectors"
        )
    return unit
