"""Saddle-point systems of a three-phase junction, in the forms that other codes assemble."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

PHASES = 3


@dataclass
class System:
    matrix: sp.csr_matrix
    rhs: np.ndarray
    unknowns: np.ndarray
    mass_rows: np.ndarray
    nodal_rows: np.ndarray
    interface_matrix: sp.csr_matrix

    def error(self, x):
        """The distance of the unknowns from a direct solve. Multipliers need not be unique."""
        exact = np.linalg.lstsq(self.matrix.toarray(), self.rhs, rcond=1e-13)[0]
        return np.abs(x - exact)[self.unknowns].max() / np.abs(exact[self.unknowns]).max()


@cache
def junction(side=10, mass_rows="differences", active="removed", order="phase", scaled=None, inertia=1.0):
    """``active`` is removed, identity (rows and columns) or rows (only). ``scaled`` is both, or rows alone."""
    rng = np.random.default_rng(side)
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    mass = rng.uniform(0.8, 1.2, side**2) / side**2
    scalar = (sp.diags(inertia * mass) + 4 * sp.kronsum(line, line) / side**2).tocsr()
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    height = np.array([x.ravel() * np.cos(a) + y.ravel() * np.sin(a) for a in (0.3, 2.4, 4.5)])
    free = height > height.max(axis=0) - 0.7
    interface = free.sum(axis=0) > 1
    nodes = interface if active == "removed" else np.ones_like(interface)

    volumes = sp.kron(sp.identity(PHASES), mass[None], format="csr")
    forms = {
        "differences": volumes[:2] - volumes[[2, 2]],
        "some": volumes[:2],
        "all": volumes,
        "none": volumes[:0],
    }
    constraints = -sp.vstack([forms[mass_rows], sp.hstack([sp.diags(mass)] * PHASES).tocsr()[nodes]], format="csr")
    factors = rng.choice([-1, 1], constraints.shape[0]) * 10 ** rng.uniform(-1, 1, constraints.shape[0])
    rows = sp.diags(factors) @ constraints if scaled else constraints
    columns = rows if scaled == "both" else constraints
    matrix = sp.bmat([[sp.block_diag([scalar] * PHASES), columns.T], [rows, None]], format="csr")

    counts = [free.size, forms[mass_rows].shape[0], nodes.sum()]
    kind = np.repeat([0, 1, 2], counts)
    kept = np.r_[(free & nodes).ravel(), np.ones(sum(counts[1:]), dtype=bool)]
    if active == "removed":
        matrix, kind = matrix[kept][:, kept], kind[kept]
    else:
        mask = sp.diags(1.0 * kept)
        matrix = (mask @ matrix @ mask if active == "identity" else mask @ matrix) + sp.diags(1.0 * ~kept)
    rhs = matrix @ (rng.normal(size=len(kind)) * (1 if active == "removed" else np.where(kept, 1, 1e-3)))
    shuffle = rng.permutation(len(kind)) if order == "random" else np.arange(len(kind))
    kind, matrix = kind[shuffle], matrix.tocsr()[shuffle][:, shuffle]
    return System(matrix, rhs[shuffle], *(np.flatnonzero(kind == k) for k in range(3)), scalar[interface][:, interface])


def share(size, comm, starve=False):
    """This rank's range of rows. With ``starve``, rank 0 gets none unless it is alone."""
    idle = int(starve and comm.size > 1)
    cuts = [0] * idle + list(np.linspace(0, size, comm.size - idle + 1).astype(int))
    return cuts[comm.rank], cuts[comm.rank + 1]


def to_petsc(matrix, comm=None, starve=False, zero_diagonal=False, rows=None):
    comm = comm or PETSc.COMM_WORLD
    if zero_diagonal:
        entries, each = matrix.tocoo(), np.arange(matrix.shape[0])
        matrix = sp.csr_matrix((np.r_[entries.data, 0.0 * each], (np.r_[entries.row, each], np.r_[entries.col, each])))
    start, stop = rows or share(matrix.shape[0], comm, starve)
    first, last = rows or share(matrix.shape[1], comm, starve)
    local = matrix.tocsr()[start:stop].sorted_indices()
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(((stop - start, matrix.shape[0]), (last - first, matrix.shape[1])), csr=csr, comm=comm)


def vector(mat, values):
    result = (
        PETSc.Vec().createMPI(mat.getSizes()[0], comm=mat.comm)
        if mat.comm.size > 1
        else PETSc.Vec().createSeq(len(values), comm=mat.comm)
    )
    result.array[:] = values[slice(*result.getOwnershipRange())]
    return result


def whole(vec):
    return np.concatenate(vec.comm.tompi4py().allgather(vec.array_r.copy()))


def owned(mat, rows):
    start, stop = mat.getOwnershipRange()
    return PETSc.IS().createGeneral(rows[(rows >= start) & (rows < stop)].astype(PETSc.IntType), mat.comm)


def stokes(cells):
    """A staggered grid with walls all round, so the pressure has a constant null space."""
    gradient, each = sp.diags([-1.0, 1], [0, 1], (cells - 1, cells)), sp.identity(cells)
    along, across = (sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) for n in (cells - 1, cells))
    K = sp.block_diag([sp.kronsum(along, across), sp.kronsum(across, along)])
    G = sp.vstack([sp.kron(each, gradient), sp.kron(gradient, each)])
    return sp.bmat([[K, G], [-G.T, None]], format="csr"), K.shape[0]
