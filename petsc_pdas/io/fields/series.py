"""A field, or a series of them in time, in SI units and in the run's coordinates."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ..text.units import Unit
from .field import Field, Frame, reporting_damage
from .geometry import Cells, OutsideError
from .placement import Bounds, Placement, describe_box

_KEPT_FIELDS = 2  # which is enough to interpolate in time


@dataclass(eq=False)
class FieldSeries:
    """Fields that are read and checked when they are first needed.

    Nothing here is collective, so a rank may raise an ``InputError`` that the others do not.
    """

    source: str  # for messages
    what: str  # "temperature" or "stored energy"
    times: np.ndarray | None  # in seconds and increasing, or None for a single field
    frames: list[Frame]
    unit: Unit
    placement: Placement
    bounds: Bounds
    _kept: dict[int, Field] = field(default_factory=dict, repr=False)  # the one that was last used comes last

    def __len__(self) -> int:
        """Return the number of fields."""
        return len(self.frames)

    def __getstate__(self) -> dict:
        """Leave out the fields of a series, which are read again. A single one no longer needs its file."""
        return self.__dict__ | {"_kept": self._kept if self.times is None else {}}

    def values(self, k: int) -> np.ndarray:
        """Return all the values of the k-th field, of which some may lie outside the domain."""
        return self._load(k).values

    def sample(self, k: int, points: np.ndarray) -> np.ndarray:
        """Return the k-th field at points of shape (n_points, n_coordinates), with shape (n_points,)."""
        loaded = self._load(k)
        try:
            return loaded.geometry.sample(loaded.values, (points - self.placement.shift) / self.placement.scale)
        except OutsideError as error:
            point = ", ".join(f"{x:.6g}" for x in points[error.args[0]])
            raise InputError(f"the mesh of {self._describe(k)} does not cover the domain at ({point})") from None

    def keep(self, k: int, raw: Field) -> None:
        """Check the k-th field as its reader returned it, and keep it in SI units."""
        source = self._describe(k)
        geometry = raw.geometry
        if raw.values.shape != tuple(geometry.shape):
            raise InputError(f"{source} has {raw.values.size} values, where {np.prod(geometry.shape)} are needed")
        if not self.placement.covers(geometry, self.bounds):
            raise InputError(f"{source} does not cover the domain, which spans {describe_box(self.bounds)}")

        values = np.asarray(raw.values, dtype=float) * self.unit.factor + self.unit.offset
        if n_faulty := np.count_nonzero(~np.isfinite(values)):
            raise InputError(f"{source} is not finite: {n_faulty} of its {values.size} values are NaN or infinite")
        if self.what == "temperature" and values.min() <= 0:
            raise InputError(f"{source} falls to {values.min():g} K, but a temperature must be positive")
        if values.min() < 0:
            raise InputError(f"{source} falls to {values.min():g} J/m3, but a stored energy may not be negative")

        # A mesh that does not change is searched only once.
        for other in self._kept.values():
            if isinstance(geometry, Cells) and isinstance(other.geometry, Cells) and geometry.is_same(other.geometry):
                geometry = other.geometry
        self._kept[k] = replace(raw, geometry=geometry, values=values)
        if len(self._kept) > _KEPT_FIELDS:
            del self._kept[next(iter(self._kept))]

    def _load(self, k: int) -> Field:
        k = range(len(self))[k]
        if k not in self._kept:
            with reporting_damage(self._describe(k)):
                raw = self.frames[k].read()
            self.keep(k, raw)
        self._kept[k] = self._kept.pop(k)
        return self._kept[k]

    def _describe(self, k: int) -> str:
        return self.source if self.times is None else f"{self.source} at {self.times[k]:g} s"
