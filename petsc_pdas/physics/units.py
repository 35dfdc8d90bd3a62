"""Recognise units of length, and name the units in which a run's results are shown."""

import math
import re
import unicodedata
from typing import NamedTuple

METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "dm": 0.1,
    "m": 1.0,
    "km": 1e3,
    "in": 0.0254,
}

# A figure takes the first of these units of which its time has at least two.
_SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_PREFIXES = {"a": 1e-18, "f": 1e-15, "p": 1e-12, "n": 1e-9, "µ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
_NATURAL_NUMBER = 30  # Of the other units, it takes that in which a typical value is nearest to this.

# These patterns match in lower case, once "metre" or "meter" has been shortened to "m".
_SPELLINGS = {
    "pm": "pm|picom",
    "Å": "[åa]|[åa]ngstr[oö]ms?",
    "nm": "nm|nanom",
    "µm": r"(?:[uμ]|\\u00b5|micro)m|microns?",
    "mm": "mm|millim",
    "cm": "cm|centim",
    "dm": "dm|decim",
    "m": "m",
    "km": "km|kilom",
    "in": "in|inch(?:es)?",
}


def parse_length_unit(text: str) -> str | None:
    """Return the key of ``METRES`` that the text spells, or None."""
    word = unicodedata.normalize("NFKC", text).strip().lower()
    word = re.sub(r"(?<=m)et(?:er|re)s?$", "", word)
    for unit, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, word):
            return unit
    return None


def run_length_unit(options: dict, mesh_unit: str | None) -> str | None:
    """Return the unit of a run's lengths, or None if it is not known."""
    return "m" if Units(options).in_metres else mesh_unit


class Units:
    """These are the symbols of the units of a run's results. Without options in SI units, they are all blank."""

    def __init__(self, options: dict) -> None:
        dim = options["dim"]
        in_joules = bool(options.get("boundary_energy"))
        in_seconds = bool(options.get("boundary_mobility"))

        self.in_metres = in_joules or in_seconds
        self.time = "s" if in_seconds else ""
        self.energy = ("J/m²", "J/m", "J")[dim - 1] if in_joules else ""
        self.pressure = "Pa" if in_joules else ""
        self.interface_name = ("number of interfaces", "interface length", "interface area")[dim - 1]

    def length_power(self, exponent: int) -> str:
        """Return the unit of length to this power, from 0 to 3."""
        return ("", "m", "m²", "m³")[exponent] if self.in_metres else ""

    @staticmethod
    def label(name: str, unit: str) -> str:
        """Return a quantity's name, with its unit in brackets if it has one."""
        return f"{name} ({unit})" if unit else name


class Scale(NamedTuple):
    """A scale is the unit in which a figure shows a quantity. The default is for a quantity that has no unit."""

    symbol: str = ""
    size: float = 1.0  # in the unit of the run's results

    def label(self, name: str) -> str:
        """Return the label of an axis."""
        return Units.label(name, self.symbol)

    def format_value(self, value: float, digits: int = 4) -> str:
        """Return a value of the run's as a number and this unit."""
        return f"{value / self.size:.{digits}g} {self.symbol}".rstrip()


def choose_time_scale(duration: float, options: dict) -> Scale:
    """Return the natural unit for a physical time of this size."""
    if not Units(options).time:
        return Scale()
    return next((Scale(symbol, size) for symbol, size in _SECONDS.items() if duration >= 2 * size), Scale("s"))


def choose_length_scale(typical: float, unit: str | None, exponent: int = 1) -> Scale:
    """Return the natural unit for a length, area or volume of this size, in a run whose lengths are in ``unit``."""
    if unit is None or exponent == 0:
        return Scale()
    power = ("", "²", "³")[exponent - 1]
    scales = [Scale(name + power, (METRES[name] / METRES[unit]) ** exponent) for name in ("nm", "µm", "mm", "m")]
    return _find_nearest_scale(typical or 1.0, scales)


def choose_energy_scale(typical: float, options: dict) -> Scale:
    """Return the natural unit for an energy of this size."""
    unit = Units(options).energy
    if not unit:
        return Scale()
    return _find_nearest_scale(typical or 1.0, [Scale(prefix + unit, size) for prefix, size in _PREFIXES.items()])


def _find_nearest_scale(typical: float, scales: list[Scale]) -> Scale:
    return min(scales, key=lambda scale: abs(math.log(abs(typical) / scale.size / _NATURAL_NUMBER)))
