"""What the example clients share: a stand-in for a host code that knows nothing of petsc_pdas."""

import sys

import numpy as np
import petsc4py
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402


def distributed(matrix: sp.spmatrix) -> PETSc.Mat:
    """A matrix that every rank has assembled, shared out by rows."""
    comm, size = PETSc.COMM_WORLD, matrix.shape[0]
    rows = matrix.tocsr()[size * comm.rank // comm.size : size * (comm.rank + 1) // comm.size].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, csr=csr)


def vector(mat: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    result = mat.createVecRight()
    result.array[:] = values[slice(*result.getOwnershipRange())]
    return result


def gathered(vec: PETSc.Vec) -> np.ndarray:
    return np.concatenate(vec.comm.tompi4py().allgather(vec.array_r.copy()))


def solve_and_compare(matrix: sp.spmatrix, rhs: np.ndarray) -> None:
    """Solve as the options say, and print the distance from a direct solve."""
    mat = distributed(matrix)
    x, ksp = mat.createVecRight(), PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setTolerances(rtol=1e-12)
    ksp.setFromOptions()
    ksp.solve(vector(mat, rhs), x)
    direct = spsolve(matrix.tocsc(), rhs)
    error = np.abs(gathered(x) - direct).max() / np.abs(direct).max()
    PETSc.Sys.Print(f"{len(rhs)} rows, {ksp.getIterationNumber()} iterations, error {error:.1e}")
    ksp.destroy()
