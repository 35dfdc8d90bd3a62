"""The units in which a run's results are shown. Without SI options they are all blank."""


class Units:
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
