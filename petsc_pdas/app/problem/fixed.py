"""Set up the phases that never move.

The *free fraction* of a site is the part of it that the fixed phases leave. Fractions have shape (n_sites, n_phases).
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ...errors import InputError, notify
from ...io.names import require_phase_indices
from ...kernels.rows import MIN_FREE_FRACTION
from ...mesh.mesh import Mesh
from ...options import Given, Settings, split_option_list

PARTICLES = "particles"  # the name of the phase that holds them
_VOLUME_TOLERANCE = 1e-3  # a fixed phase may miss its value in ``-volumes`` by this much without a warning


def remove_particles(fractions: sp.csr_matrix, mesh: Mesh) -> tuple[sp.csr_matrix, np.ndarray]:
    """Return how the other phases would fill the domain without the last one, and the fraction of that last one.

    A site inside a particle copies the nearest site that is not full.
    """
    others = fractions[:, :-1]
    free = others @ np.ones(others.shape[1])
    is_full = free < MIN_FREE_FRACTION
    open_sites = np.flatnonzero(free >= MIN_FREE_FRACTION)

    points = mesh.points[mesh.site_node]
    nearest = np.arange(len(free))
    nearest[is_full] = open_sites[cKDTree(points[open_sites]).query(points[is_full])[1]]

    filled = sp.diags(1 / free[nearest]) @ others[nearest]
    return filled, fractions[:, -1].toarray().ravel()


def add_fixed_phases(
    settings: Settings, fractions: sp.csr_matrix, names: list[str], particle_fraction: np.ndarray | None
) -> tuple[sp.csr_matrix, list[str], np.ndarray]:
    """Return the fractions and names with any particles as a last phase, and a mask of the fixed phases.

    ``particle_fraction`` has shape (n_sites,), and is None if there are no particles.
    """
    fixed_names = [] if settings.fixed is None else split_option_list(settings.fixed)
    if particle_fraction is not None:
        if PARTICLES in names:
            raise InputError(f"the data already has a phase '{PARTICLES}': keep it in place with -fixed {PARTICLES}")
        displaced = sp.diags(1 - particle_fraction) @ fractions
        fractions = sp.hstack([displaced, sp.csr_matrix(particle_fraction[:, None])], format="csr")
        names = [*names, PARTICLES]
        fixed_names = [*fixed_names, PARTICLES]

    fixed = np.zeros(len(names), dtype=bool)
    fixed[require_phase_indices(fixed_names, names, "-fixed")] = True
    if np.count_nonzero(~fixed) < 2:
        raise InputError("-fixed must leave at least two phases free to move")
    return fractions, names, fixed


def rescale_volumes(
    given: Given, volumes: np.ndarray | None, frozen: sp.csr_matrix, mesh: Mesh, fixed: np.ndarray
) -> np.ndarray | None:
    """Return target volumes in which the fixed phases keep theirs, and the others share the rest in proportion.

    ``given`` is the value of ``-volumes``, and ``volumes`` is what was read from it. It does not list the particles.
    """
    if volumes is None:
        return None
    occupied = frozen.T @ mesh.site_masses / mesh.measure
    n_listed = len(volumes)

    wanted = np.pad(volumes, (0, len(fixed) - n_listed))
    wanted[fixed] = 0.0
    if not wanted.any():
        raise InputError("-volumes leaves nothing for the phases that move")

    if not isinstance(given, str) or given != "equal":
        particle_volume = occupied[n_listed:].sum()
        mismatch = np.abs(volumes - occupied[:n_listed] / (1 - particle_volume))
        if mismatch[fixed[:n_listed]].max(initial=0) > _VOLUME_TOLERANCE:
            notify("fixed phases keep the volumes that they have, so -volumes is scaled to fill what they leave")
    return occupied + wanted * (1 - occupied.sum()) / wanted.sum()
