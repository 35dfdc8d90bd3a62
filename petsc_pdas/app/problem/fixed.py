"""Set up the phases that never move.

The *free fraction* of a site is the part of it that the fixed phases leave. Fractions have shape (n_sites, n_phases).
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ...errors import InputError, notify
from ...io.names import require_phase_indices
from ...kernels.rows import find_dominant_phases, labels_to_csr
from ...mesh.mesh import Mesh
from ...options import Given, Settings, split_option_list

PARTICLES = "particles"  # the name of the phase that holds them
_MIN_FREE_FRACTION = 1e-9  # a site with less is full
_VOLUME_TOLERANCE = 1e-3  # a fixed phase may miss its value in ``-volumes`` by this much without a warning


def remove_particles(fractions: sp.csr_matrix, mesh: Mesh) -> tuple[sp.csr_matrix, np.ndarray]:
    """Return how the other phases would fill the domain without the last one, and the fraction of that last one.

    A site inside a particle copies the nearest site that is not full.
    """
    others = fractions[:, :-1]
    free = others @ np.ones(others.shape[1])
    is_full = free < _MIN_FREE_FRACTION
    open_sites = np.flatnonzero(free >= _MIN_FREE_FRACTION)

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


def split_off_fixed(fractions: sp.csr_matrix, fixed: np.ndarray) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Return how the moving phases share the free fraction of each site, and the fractions of the fixed phases.

    The rows of the first sum to 1. Every site needs a phase there, so a full site is given to its leading phase.
    """
    n_phases = len(fixed)
    moving = fractions @ sp.diags((~fixed).astype(float), format="csr")
    frozen = fractions @ sp.diags(fixed.astype(float), format="csr")
    free = moving @ np.ones(n_phases)
    occupied = frozen @ np.ones(n_phases)
    is_full = free < _MIN_FREE_FRACTION

    # Normalise the rows of the sites that are not full, and replace the others.
    moving = sp.diags(np.divide(1, free, out=np.zeros_like(free), where=~is_full)) @ moving
    moving += sp.diags(is_full.astype(float)) @ labels_to_csr(find_dominant_phases(fractions)[0], n_phases)

    frozen = sp.csr_matrix(sp.diags(1 / np.where(is_full, occupied, 1)) @ frozen)
    frozen.eliminate_zeros()
    return sp.csr_matrix(moving), frozen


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
