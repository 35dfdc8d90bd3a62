"""What a host code does with a preconditioner, for the tests of the plug-ins."""

import numpy as np
from systems import PHASES, owned, to_petsc, vector, whole

import petsc_pdas

EXACT = "-pdas_k_pc_type cholesky"


def solve(ksp, rhs):
    b = vector(ksp.getOperators()[0], rhs)
    x = b.duplicate()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return whole(x)


def applied(ksp, values, transpose=False):
    x = vector(ksp.getOperators()[0], values)
    y = x.duplicate()
    ksp.setUp()
    (ksp.pc.applyTranspose if transpose else ksp.pc.apply)(x, y)
    return whole(y)


def with_hints(system, for_p1=True):
    mat = to_petsc(system.matrix)
    rows = tuple(np.searchsorted(system.nodal_rows, mat.getOwnershipRange()))
    extra = {"interface_matrix": to_petsc(system.interface_matrix, rows=rows), "phases": PHASES} if for_p1 else {}
    petsc_pdas.attach(mat, owned(mat, system.nodal_rows), owned(mat, system.mass_rows), **extra)
    return mat
