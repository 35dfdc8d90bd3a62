"""Which of a file's arrays the user means, and in which units. The user may say so with ``FILE:NAME:UNIT,...``."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...physics.units import parse_length_unit
from ..formats import LABEL_ARRAYS
from ..text.units import ENERGY, TEMPERATURE, TIME, Unit, find_units, has_factor, separate_words

UNITS = {"temperature": TEMPERATURE, "stored energy": ENERGY}

# These match the start of a name whose words are separated. NT11 is the nodal temperature of Abaqus.
_USUAL_NAMES = {
    "temperature": r"(?i)(temp(erature)?|nt11)\b|t($| ?[(\[°]| (deg.*|[kcf]|kelvin|celsius)$)",
    "stored energy": r"(?i).*\bstored|energy\b",
}
_SIGN_OF_UNIT = r"(?i)[(\[°]|\b[kmg]?j\b|mol\b"
_UNIT_AFTER_STROKE = r" / (.+)$|/(°[CF]|[CFK])$"
_MAX_LISTED_NAMES = 20


def split_field_source(given: str) -> tuple[Path, str]:
    """Return the file of ``FILE`` or ``FILE:...``, and what follows it.

    A file's name may itself hold colons, so the text is split where that leaves a file that exists, or else after the
    first suffix that a colon follows.
    """
    ends = [len(given), *(colon.start() for colon in re.finditer(":", given))]
    suffix = re.search(r"\.\w+(?=:)", given)
    end = next((end for end in ends if os.path.isfile(given[:end])), suffix.end() if suffix else len(given))
    return Path(given[:end]), given[end + 1 :]


@dataclass(frozen=True)
class Request:
    """The quantity that is wanted of a file, and what the user says of its array and units."""

    what: str  # a key of ``UNITS``
    source: str  # the file's name in messages
    name: str | None = None
    unit: Unit | None = None
    length_unit: str | None = None
    time_unit: Unit | None = None

    @classmethod
    def parse(cls, what: str, path: Path, naming: str) -> "Request":
        """Read ``NAME`` or ``NAME:UNIT,...``, in which the name may be empty, and may hold colons itself."""
        whole = cls(what, str(path), naming or None)
        name, colon, units = naming.rpartition(":")
        if not colon:
            return whole

        request = replace(whole, name=name or None)
        for word in map(str.strip, units.split(",")):
            if unit := match_unit(word, UNITS[what]):
                request = replace(request, unit=unit)
            elif length_unit := parse_length_unit(word):
                request = replace(request, length_unit=length_unit)
            elif time_unit := match_unit(word, TIME):
                request = replace(request, time_unit=time_unit)
            else:
                return whole
        return request

    def refuse_name(self) -> None:
        """Raise if the user names an array, for a format that has only one."""
        if self.name:
            raise InputError(
                f"{self.source} has no named arrays, so '{self.name}' is not understood. {self.advise_unit('')}"
            )

    def advise_unit(self, name: str) -> str:
        """Return a sentence on how to give the unit of the array of this name."""
        names = ", ".join(unit.name.lstrip("°") for unit in UNITS[self.what])
        return f"Give the unit as {self.source}:{name}:UNIT, with one of {names}"

    def choose_array(self, components: Mapping[str, int], by_name: bool = False) -> str:
        """Return the name of the array to read. ``components`` has the number of components of each array.

        It is the one that the user names, or else the only one with a usual name, or else the only one that may be it.
        With ``by_name`` there is no such last resort, for a format whose files hold other measures as a rule.
        """
        if self.name:
            candidates = [name for name in components if _has_name(name, self.name)]
        else:
            candidates = [name for name in components if is_usual_name(name, self.what)]
            if not candidates and not by_name:
                candidates = [name for name, count in components.items() if count == 1 and not _is_something_else(name)]

        if len(candidates) != 1:
            listed = ", ".join(list(candidates or components)[:_MAX_LISTED_NAMES]) or "none"
            if self.name and not candidates:
                fault = f"{self.source} has no array '{self.name}'"
            else:
                fault = f"{self.source} does not say which array is the {self.what}"
            raise InputError(f"{fault}: give {self.source}:NAME or {self.source}:NAME:UNIT. It has {listed}")

        name = candidates[0]
        if components[name] != 1:
            raise InputError(f"'{name}' of {self.source} has {components[name]} components, but a {self.what} has one")
        return name

    def find_unit(self, name: str, stated: str | None) -> Unit | None:
        """Return the unit that the user gives, or the file has ``stated``, or the array's name shows, or else None."""
        if self.unit:
            return self.unit
        if stated:
            if unit := match_unit(stated, UNITS[self.what]):
                return unit
            raise InputError(
                f"'{name}' of {self.source} is in {stated}, which is no unit of {self.what}. If the file is wrong "
                f"about that: {self.advise_unit(name)}"
            )

        # A first letter is a symbol and no unit, as in the f that FEniCS calls a function. So may be the f of T_f.
        words = re.sub(r"^[a-zA-Z]\b", "", separate_words(_strip_groups(name)))
        units = find_units(words, UNITS[self.what])
        may_be_subscript = bool(units) and re.search(r"(?<![dD]eg) [cfF]\b", words)
        is_unknown = not units and re.search(_SIGN_OF_UNIT, words)
        if len(units) > 1 or may_be_subscript or is_unknown or has_factor(words):
            raise InputError(f"the name '{name}' in {self.source} leaves its unit in doubt. {self.advise_unit(name)}")
        return units.pop() if units else None


def match_unit(text: str, known_units: tuple[Unit, ...]) -> Unit | None:
    """Return the unit that the whole text spells, or None."""
    return next((unit for unit in known_units if re.fullmatch(f"(?i){unit.pattern}", separate_words(text))), None)


def _strip_groups(name: str) -> str:
    """Return the last part of an array's path in an HDF5 file. The stroke of a unit such as J/m3 is no separator.

    A unit after a stroke, as in DAMASK's "T / K", is put in brackets.
    """
    name = re.sub(_UNIT_AFTER_STROKE, lambda match: f" ({match[1] or match[2]})", name)
    return re.split(r"(?<![jJ])/(?![^(\[]*[)\]])", name)[-1]


def _has_name(path: str, name: str) -> bool:
    """Tell whether an array's path ends with this name, with or without a unit after a stroke."""
    return any(f"/{form}".endswith(f"/{name}") for form in (path, re.sub(_UNIT_AFTER_STROKE, "", path)))


def is_usual_name(name: str, what: str) -> bool:
    """Tell whether an array of this name is taken for the quantity without being asked for."""
    return bool(re.match(_USUAL_NAMES[what], separate_words(_strip_groups(name))))


def _is_something_else(name: str) -> bool:
    """Tell whether the name is that of labels, of VTK's own bookkeeping, or of one of the quantities that are read."""
    word = _strip_groups(name).lower()
    is_label = word in (*LABEL_ARRAYS, "phases") or word.startswith(("vtk", "gmsh:"))
    return is_label or any(is_usual_name(name, what) for what in UNITS)
