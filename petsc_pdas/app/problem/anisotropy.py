"""Read and check ``-anisotropy``. This runs on rank 0."""

from ...errors import InputError
from ...mesh.mesh import Mesh
from ...options import Settings
from ...physics.boundaries import Boundaries


def add_anisotropy(boundaries: Boundaries, settings: Settings, mesh: Mesh) -> Boundaries:
    """Return the boundaries with the dependence of their tensions on the inclination."""
    if settings.anisotropy is not None:
        raise InputError("-anisotropy is not available")
    return boundaries
