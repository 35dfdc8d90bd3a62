"""Units of length, and the units in which a run's results are shown."""

import re
import unicodedata

METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0, "km": 1e3,
          "in": 0.0254}  # fmt: skip
_SPELLINGS = {
    "pm": "pm|picom", "Å": "[åa]|[åa]ngstr[oö]ms?", "nm": "nm|nanom", "µm": r"(?:[uμ]|\\u00b5|micro)m|microns?",
    "mm": "mm|millim", "cm": "cm|centim", "dm": "dm|decim", "m": "m", "km": "km|kilom", "in": "in|inch(?:es)?",
}  # fmt: skip


def length_unit(text: str) -> str | None:
    """The key of ``METRES`` that the text spells, if any."""
    word = re.sub(r"(?<=m)et(?:er|re)s?$", "", unicodedata.normalize("NFKC", text).strip().lower())
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word)), None)


def run_unit(options: dict, mesh_unit: str | None) -> str | None:
    """That of a run's lengths, if it is known."""
    return "m" if Units(options).in_metres else mesh_unit


class Units:
    """Without SI options they are all blank."""

    def __init__(self, options: dict) -> None:
        dim, in_joules = options["dim"], bool(options.get("boundary_energy"))
        self.time = "s" if options.get("boundary_mobility") else ""
        self.in_metres = in_joules or bool(self.time)
        self.energy, self.pressure = (("J/m²", "J/m", "J")[dim - 1], "Pa") if in_joules else ("", "")
        self.interface_name = ("number of interfaces", "interface length", "interface area")[dim - 1]

    def power(self, exponent: int) -> str:
        return ("", "m", "m²", "m³")[exponent] if self.in_metres else ""

    @staticmethod
    def label(name: str, unit: str) -> str:
        return f"{name} ({unit})" if unit else name
