"""The walls of a problem, apart from its mesh, and their energies on any mesh of the domain.

Walls on which each phase has the same energy form a *class*. The surfaces of fixed phases count as walls too.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..kernels.rows import free_fraction
from ..mesh.assemble import gradient_products
from ..mesh.facets import facet_measures
from ..mesh.mesh import Mesh, cell_measures, split_into_chunks
from .boundaries import FLAT_ENERGY


@dataclass(frozen=True)
class WallClasses:
    """The classes of the mesh's walls come first, and then those of the fixed phases."""

    facets: np.ndarray  # those of ``find_wall_facets``, or none if no phase has an energy on them
    facet_class: np.ndarray
    fixed_classes: np.ndarray  # shape (n_such_classes, n_phases): whether each phase is in the class
    energy: np.ndarray  # shape (n_classes, n_moving_phases)

    def find_phase_kinds(self, fixed: np.ndarray) -> np.ndarray | None:
        """Return each phase's column in the result of ``integrate``, or None if all phases have the same energies."""
        excess, moving_kind = self._find_kinds()
        if not excess.any():
            return None
        kind = np.zeros(len(fixed), dtype=np.int32)
        kind[~fixed] = moving_kind
        return kind

    def _find_kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """Group the moving phases by how far their energies exceed the least of each class.

        Return those excesses, with shape (n_classes, n_kinds), and the kind of each moving phase.
        """
        excess, kind = np.unique(self.energy - self.energy.min(axis=1)[:, None], axis=1, return_inverse=True)
        return excess, kind.ravel()

    def integrate(
        self, mesh: Mesh, facets: np.ndarray, facet_class: np.ndarray, frozen: sp.csr_matrix | None
    ) -> tuple[float, sp.csr_matrix]:
        """Return area times energy on a mesh, as a constant and a rest of shape (n_sites, n_kinds).

        ``facets`` are the mesh's own, with their classes. ``frozen`` has the fixed phases' fractions at its sites.
        """
        # A facet shares its area equally among its corners.
        shares = np.repeat(facet_measures(mesh, facets) / mesh.dim, mesh.dim)
        entries = (mesh.site[facets.ravel()], np.repeat(facet_class, mesh.dim))
        area = sp.csr_matrix((shares, entries), (mesh.site_count, len(self.energy) - len(self.fixed_classes)))
        if frozen is not None:
            # The moving phases touch only the part of a wall that the fixed ones leave.
            surfaces = np.column_stack([compute_surface_areas(mesh, frozen, chosen) for chosen in self.fixed_classes])
            area = sp.hstack([sp.diags(free_fraction(frozen)) @ area, sp.csr_matrix(surfaces)], format="csr")
        return float((area @ self.energy.min(axis=1)).sum()), area @ sp.csr_matrix(self._find_kinds()[0])


def scale_wall_energies(walls: sp.csr_matrix, volumes: np.ndarray, epsilon: float, max_tension: float) -> sp.csr_matrix:
    """Return rows of area times energy in the units of a step. ``volumes`` has the length, area or volume of each."""
    scaled = walls.copy()
    scaled.data *= FLAT_ENERGY * epsilon / max_tension / np.repeat(volumes, np.diff(walls.indptr))
    return scaled


def compute_surface_areas(mesh: Mesh, frozen: sp.csr_matrix, chosen: np.ndarray) -> np.ndarray:
    """Return each site's share of the surface ∫|∇u|, where u is the sum of the fixed phases in the mask ``chosen``.

    A cell's part of the surface goes to its corners in proportion to their free fractions, so a full site gets none.
    """
    u = (frozen @ chosen.astype(float))[mesh.site]
    free = free_fraction(frozen)[mesh.site]
    areas = np.zeros(mesh.site_count)

    for cells in split_into_chunks(mesh.cells):
        is_on_surface = (np.ptp(u[cells], axis=1) > 0) & free[cells].any(axis=1)
        cells = cells[is_on_surface]

        # ∇u is constant in a cell, so ∫|∇u| = √(measure·∫|∇u|²) there.
        measure = cell_measures(mesh.points, cells)
        products = gradient_products(mesh.points[cells.T], measure)
        squared_norm = -sum(value * (u[cells[:, a]] - u[cells[:, b]]) ** 2 for (a, b), value in products.items())
        cell_area = np.sqrt(np.maximum(squared_norm, 0) * measure)

        shares = free[cells] * (cell_area / free[cells].sum(axis=1))[:, None]
        areas += np.bincount(mesh.site[cells.ravel()], shares.ravel(), len(areas))
    return areas
