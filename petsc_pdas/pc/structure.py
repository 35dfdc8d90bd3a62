"""Find the saddle-point structure in a bare matrix."""

from enum import IntEnum

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..errors import InputError
from ..limits import MAX_COUPLED_PHASES
from ..parallel import count
from ..petsc_tools import Owner, indices, local_rows
from .hints import MASS_ROWS, NODAL_ROWS


class Role(IntEnum):
    """What a row, and the unknown with its number, is."""

    PRIMAL = 0
    SPARSE = 1  # a nodal constraint; in a general saddle point, any constraint
    DENSE = 2  # a mass constraint
    FIXED = 3  # a row with nothing but its diagonal
    PINNING = 4  # a constraint on a single unknown, as at a node with one phase
    PINNED = 5  # that unknown
    VOID = 6  # a constraint with no unknown left in it


def as_aij(mat: PETSc.Mat, own: Owner) -> PETSc.Mat:
    if np.dtype(PETSc.ScalarType).kind == "c":
        raise InputError("this PETSc has complex scalars, and the preconditioners need real ones")
    kind = mat.getType()
    if kind in ("seqaij", "mpiaij"):
        if mat.getOwnershipRanges().tolist() != mat.getOwnershipRangesColumn().tolist():
            raise InputError("the matrix must be square, with rows and columns shared out alike")
        return mat
    if kind in ("shell", "python", "mffd", "schurcomplement", "composite"):
        raise InputError(f"a shell matrix (type '{kind}') shows no entries: pass an assembled one as Pmat")
    return own(mat.convert("aij", own(PETSc.Mat())))


class Structure:
    """The role of each local row of an AIJ matrix whose pattern is symmetric, but for identity rows.

    Multipliers are the rows with a zero diagonal. Each unknown votes for the shortest constraint it is in;
    a constraint that gets all its unknowns' votes is nodal, so nodal rows share no unknown. If few
    constraints are left they are the dense ones. Otherwise this is a ``general`` saddle point.
    """

    def __init__(self, mat: PETSc.Mat, hinted: PETSc.Mat) -> None:
        self.mat, self.comm = mat, mat.comm.tompi4py()
        self.start, stop = mat.getOwnershipRange()
        self.rows = rows = local_rows(mat)
        rows.eliminate_zeros()
        self.diagonal = rows.diagonal(self.start) if rows.shape[0] else np.zeros(0)
        self._foreign = np.flatnonzero((rows.indices < self.start) | (rows.indices >= stop))
        self._ghosts, place = np.unique(rows.indices[self._foreign], return_inverse=True)
        columns = rows.indices - self.start
        columns[self._foreign] = rows.shape[0] + place
        shape = (rows.shape[0], rows.shape[0] + len(self._ghosts))
        self._pattern = sp.csr_matrix((np.ones(rows.nnz), columns, rows.indptr), shape=shape)

        multiplier = self.diagonal == 0
        fixed = ~multiplier & (np.diff(rows.indptr) == 1)
        primal = ~multiplier & ~fixed
        self._check(multiplier, primal)
        length = self._row_counts(primal) * multiplier
        self.hinted_nodal_rows = self._hinted(hinted, NODAL_ROWS)
        if self.hinted_nodal_rows is None:
            nodal = self._elect(primal, length)
        else:
            nodal = self._checked_hints(hinted, self.hinted_nodal_rows, multiplier) & (length > 0)

        self.role = np.select([fixed, nodal, multiplier], [Role.FIXED, Role.SPARSE, Role.DENSE], Role.PRIMAL)
        pinning = nodal & (length == 1)
        if count(self.comm, pinning):
            self.role[pinning] = Role.PINNING
            self.role[primal & (self._row_counts(pinning) > 0)] = Role.PINNED
            length = self._row_counts(self.role == Role.PRIMAL)
        self.role[multiplier & ~pinning & (length == 0)] = Role.VOID
        few = min(MAX_COUPLED_PHASES, max(32, self.count(Role.SPARSE)))
        self.general = self.hinted_nodal_rows is None and self.count(Role.DENSE) > few
        if self.general:
            self.role[self.role == Role.DENSE] = Role.SPARSE

    def where(self, role: Role) -> np.ndarray:
        return np.flatnonzero(self.role == role)

    def count(self, role: Role) -> int:
        return count(self.comm, self.role == role)

    def submatrix(self, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        with Owner() as own:
            sets = [
                own(PETSc.IS().createGeneral(indices(self.start + part), self.mat.comm)) for part in (rows, columns)
            ]
            return self.mat.createSubMatrix(*sets)

    def at_columns(self, values: np.ndarray) -> np.ndarray:
        """For each stored entry, the value that belongs to its column. Collective."""
        return self._with_ghosts(values)[self._pattern.indices]

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        cuts = self.mat.getOwnershipRanges()
        asked = self.comm.alltoall(np.split(self._ghosts, np.searchsorted(self._ghosts, cuts[1:-1])))
        return np.concatenate([values, *self.comm.alltoall([values[rows - self.start] for rows in asked])])

    def _row_counts(self, columns: np.ndarray) -> np.ndarray:
        """How many of the marked columns each row has."""
        return self._pattern @ self._with_ghosts(columns).astype(float)

    def _check(self, multiplier: np.ndarray, primal: np.ndarray) -> None:
        if count(self.comm, multiplier & (self._row_counts(multiplier) > 0)):
            raise InputError("the multiplier block is not zero: rows with a zero diagonal are coupled to each other")
        if count(self.comm, primal & (self.diagonal > 0)) and count(self.comm, primal & (self.diagonal < 0)):
            raise InputError(
                "the diagonal has both signs, so the multiplier block is not zero or K is not definite; "
                "for a stabilised system, try -pc_type fieldsplit"
            )
        if self.mat.getSize()[0] and not count(self.comm, multiplier):
            raise InputError(
                "the matrix has no constraint rows (rows with a zero diagonal): it is not a saddle point, "
                "or its multiplier block is not zero"
            )

    def _elect(self, primal: np.ndarray, length: np.ndarray) -> np.ndarray:
        pattern, size = self._pattern, len(length)
        if not self.mat.getSize()[0]:
            return primal
        nobody = np.iinfo(np.int64).max
        ticket = np.where(
            length > 0, length.astype(np.int64) * self.mat.getSize()[0] + self.start + np.arange(size), nobody
        )
        filled = np.flatnonzero(np.diff(pattern.indptr))

        def row_minima(values: np.ndarray) -> np.ndarray:
            seen, minima = self.at_columns(values), np.full(size, nobody)
            if len(filled):
                minima[filled] = np.minimum.reduceat(seen, pattern.indptr[filled])
            return minima

        vote = np.where(primal, row_minima(ticket), nobody)
        return (length > 0) & (row_minima(vote) == ticket)

    def _hinted(self, hinted: PETSc.Mat, name: str) -> np.ndarray | None:
        rows = hinted.query(name)
        if rows is None:
            return None
        local = np.sort(rows.getIndices()) - self.start
        rows.destroy()
        if count(self.comm, (local < 0) | (local >= len(self.diagonal))):
            raise InputError("petsc_pdas.attach: each rank must list only rows that it owns")
        return local

    def _checked_hints(self, hinted: PETSc.Mat, nodal_rows: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
        nodal = np.zeros_like(multiplier)
        nodal[nodal_rows] = True
        listed, mass_rows = nodal.copy(), self._hinted(hinted, MASS_ROWS)
        if mass_rows is not None:
            listed[mass_rows] = True
        if count(self.comm, multiplier & ~listed):
            raise InputError("petsc_pdas.attach: a row with a zero diagonal is in neither index set")
        if count(self.comm, (self._row_counts(nodal & multiplier) > 1) & ~multiplier):
            raise InputError("petsc_pdas.attach: two of the nodal rows share an unknown")
        return nodal & multiplier
