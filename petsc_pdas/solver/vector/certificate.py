"""Check the KKT conditions on tiles, with the kernel in ``kernels/vector/certificate.hpp``."""

from typing import NamedTuple

import numpy as np

from ...kernels.solver.certificate import check_rows
from ...parallel.petsc_tools import logged
from ..certificate import Certificate, Forms
from ..programme import Programme
from .fields import Field, TileValues
from .ghosts import NO_PAIRS
from .terms import build_terms

SINGLE_ROUNDING = 2e-6  # a bound on what single precision hides of a residual


class _Conditions(NamedTuple):
    """These are the kernel's inputs. ``Conditions`` in ``kernels/vector/certificate.hpp`` explains each."""

    scale: tuple[float, float]
    tolerance: float
    max_absent_force: float
    gradient_lower_bound: np.ndarray | TileValues | None
    lambda_plus_force: np.ndarray
    nucleation_barrier: np.ndarray | None
    coupling_bound: np.ndarray | None
    is_stable: np.ndarray


@logged("PDASCertify")
def certify_on_tiles(
    programme: Programme,
    u: Field,
    u_old: Field,
    volumes: np.ndarray,
    lam: np.ndarray,
    tolerance: float,
    scale: tuple[float, float] | None = None,
) -> Certificate:
    """Return the certificate of a field with these volumes, as ``certify`` in ``solver/certificate.py`` does.

    The layout must have been listed around u and u_old. Only phases that it lacks are named as violated, since sweeps
    find the others. ``scale`` replaces ``Matrix.scale``. It is collective.
    """
    scale = scale or programme.K.scale
    spacing = programme.graph.spacing
    terms, gradient_lower_bound = build_terms(programme, u_old)

    lambda_plus_force = lam + programme.b.by_phase
    absent_force = programme.constraints.multipliers_of_absent_phases(lambda_plus_force)
    nucleation_barrier = np.where(programme.constraints.fixed, 0.0, lambda_plus_force - absent_force)
    conditions = _Conditions(
        scale=(scale[0], scale[1] / spacing**2),
        tolerance=tolerance,
        max_absent_force=absent_force.max(),
        gradient_lower_bound=gradient_lower_bound,
        lambda_plus_force=lambda_plus_force,
        nucleation_barrier=nucleation_barrier if nucleation_barrier.any() else None,
        coupling_bound=_coupling_bound(programme),
        is_stable=programme.stable_phases(lam),
    )
    findings, suspects = terms.check_kkt(u.values, conditions)

    # Where the kernel's bound does not clear the phases that a tile lacks, they are tried one by one.
    residual = 0.0
    violated = NO_PAIRS
    if len(suspects):
        residual, violated = check_rows(programme, lam, scale, tolerance, suspects)
    residual = np.max([residual, findings["residual"]])
    if u.tiles.single:
        residual += SINGLE_ROUNDING

    unit_mass = u.tiles.unit_mass
    forms = Forms(
        dirichlet=findings["dirichlet"] * unit_mass / spacing**2,
        mixing=findings["mixing"] * unit_mass,
        coupling=findings["coupling"] * unit_mass,
        widening=findings["widening"] * unit_mass,
        nodes=findings["nodes"],
        unknowns=findings["unknowns"],
    )
    return Certificate.from_local_findings(programme, volumes, residual, findings["change"], violated, forms)


def _coupling_bound(programme: Programme) -> np.ndarray | None:
    """Return, for each phase, a bound on its coupling to an absent one: from below on R, or from above on 1 − s."""
    K = programme.K
    if K.R is not None:
        return K.R.matrix.min(axis=1)
    if K.s is not None and K.s.couples_absent:
        return 1 - np.asarray(K.s.min_to_absent)
    return None
