"""The unit of the lengths in a user's file, and their conversion to metres."""

from dataclasses import dataclass, replace

from ...errors import InputError, notify
from ...mesh.mesh import Mesh
from ...options import Settings
from ...physics.units import METRES
from .initial import Source
from .meshes import scaled

_IMPLAUSIBLE = 0.01  # m; a file that names no unit and is this large is more likely in another


@dataclass(frozen=True)
class Lengths:
    unit: str | None  # that of the file, if it is known
    in_metres: bool  # whether the run has SI units

    @classmethod
    def of(cls, settings: Settings, source: Source | None) -> "Lengths":
        unit, voxels = settings.length_unit, source and source.voxels
        if source is not None and source.run is not None and (settings.inherit or unit):
            known = source.run.mesh_unit
            if settings.mesh is None and known and unit not in (None, known, source.run.options.get("length_unit")):
                raise InputError(f"the lengths of {source.name} are in {known}, and not in {unit}: -box resizes it")
            unit = (known or unit) if settings.mesh is None else (unit or known)
        elif voxels and settings.mesh is None:
            if unit is not None and not voxels.physical:
                raise InputError(f"{source and source.name} has no lengths for -length_unit: give its size with -box")
            unit = unit or voxels.unit
        return cls(unit, settings.boundary_energy is not None or settings.boundary_mobility is not None)

    @property
    def factor(self) -> float:
        """From the file's lengths to the run's."""
        return METRES[self.unit] if self.unit and self.in_metres else 1.0

    @property
    def mesh_unit(self) -> str | None:
        return "m" if self.unit and self.in_metres else self.unit

    def convert(self, source: Source) -> None:
        if self.unit is None:
            return
        if source.run is not None:
            source.run_mesh = scaled(source.run_mesh, replace(self, unit=source.run.mesh_unit or self.unit).factor)
        elif (voxels := source.voxels) and voxels.physical and voxels.spacing is not None:
            voxels.spacing = voxels.spacing * self.factor
            voxels.origin = None if voxels.origin is None else voxels.origin * self.factor

    def size(self, mesh: Mesh) -> str:
        """In the file's unit."""
        sides = " × ".join(f"{side / self.factor:.6g}" for side in mesh.bounds[1] if side > 0)
        return f"{sides} {self.unit or 'm' * self.in_metres}".rstrip() + ", run in metres" * (self.factor != 1)

    def warn_if_unknown(self, mesh: Mesh, file: str, remedy: str) -> None:
        if self.in_metres and self.unit is None and mesh.bounds[1].max() >= _IMPLAUSIBLE:
            notify(f"{file} names no unit of length, so with SI options it measures {self.size(mesh)}. {remedy}")
