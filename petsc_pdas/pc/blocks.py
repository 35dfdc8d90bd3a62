"""The blocks of the saddle-point matrix [K B; C 0], where usually C = Bᵀ.

A multiplier vector is this rank's sparse rows followed by all the dense rows, which every rank keeps.
Dense rows are stored transposed, beside the unknowns they act on, so using them costs one small reduction.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..parallel import offset, total
from ..petsc_tools import Operator, Owner, local_rows, to_mat
from .structure import Role, Structure

_FEW_COLUMNS = 10
Columns = Any  # a tall matrix, as a SciPy sparse matrix or a NumPy array
CoreSolve = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def compact(columns: Columns) -> Columns:
    """A few long columns are quicker to use as a plain array."""
    return columns.toarray(order="F") if sp.issparse(columns) and columns.shape[1] <= _FEW_COLUMNS else columns


def scaled_rows(factors: np.ndarray, columns: Columns) -> Columns:
    return sp.diags(factors).tocsr() @ columns if sp.issparse(columns) else factors[:, None] * columns


class Blocks:
    def __init__(self, structure: Structure, own: Owner) -> None:
        self.comm, self.general = structure.comm, structure.general
        self.counts = {role: structure.count(role) for role in Role}
        self.primal, self.sparse, self.dense = map(structure.where, (Role.PRIMAL, Role.SPARSE, Role.DENSE))
        self.K = own(Operator(structure.submatrix(self.primal, self.primal)))
        self.B = own(Operator(structure.submatrix(self.primal, self.sparse)))
        self.C = own(Operator(structure.submatrix(self.sparse, self.primal)))

        self._dense_numbers = offset(self.comm, len(self.dense)) + np.arange(len(self.dense))
        self._all_dense_B, self._all_dense_C = self._dense_parts(structure)
        self.dense_B, self.dense_C = (compact(part[self.primal]) for part in (self._all_dense_B, self._all_dense_C))
        self._dense_transposes = self.dense_B.T, self.dense_C.T

        self._fixed, self._pinned, self._pinning = map(structure.where, (Role.FIXED, Role.PINNED, Role.PINNING))
        self._reduced = bool(self.counts[Role.FIXED] + self.counts[Role.PINNED])
        if self._reduced:
            self._fixed_diagonal = structure.diagonal[self._fixed]
            self._coupling = own(Operator(self._coupling_matrix(structure)))
            self._pin_B = own(Operator(structure.submatrix(self._pinned, self._pinning)))
            self._pin_C = own(Operator(structure.submatrix(self._pinning, self._pinned)))
            self._pin_product = self._pin_C(self._pin_B(np.ones(len(self._pinning))))

    def _dense_parts(self, structure: Structure) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """The dense columns, and the dense rows transposed, each as local rows × dense constraints."""
        numbers = np.concatenate(self.comm.allgather(structure.start + self.dense))
        mine, cuts = structure.rows[self.dense], structure.mat.getOwnershipRanges()
        parts = self.comm.alltoall([mine[:, start:stop] for start, stop in zip(cuts[:-1], cuts[1:])])
        return structure.rows[:, numbers], sp.vstack(parts, format="csr").T.tocsr()

    @staticmethod
    def _coupling_matrix(structure: Structure) -> Any:
        """The entries that join fixed and pinned unknowns to the rest, without dense rows and columns."""
        rows = structure.rows.copy()
        ends = np.repeat(structure.role, np.diff(rows.indptr)), structure.at_columns(structure.role)
        outside = [(role == Role.FIXED) | (role == Role.PINNED) for role in ends]
        rows.data *= (outside[0] | outside[1]) & (ends[0] != Role.DENSE) & (ends[1] != Role.DENSE)
        rows.eliminate_zeros()
        return to_mat(rows, rows.shape[0], structure.mat.comm)

    def stiffness(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        return self.K.transposed(x) if transpose else self.K(x)

    def force(self, y: np.ndarray, transpose: bool) -> np.ndarray:
        """B·y, or Cᵀ·y."""
        sparse, dense = y[: len(self.sparse)], y[len(self.sparse) :]
        result = self.C.transposed(sparse) if transpose else self.B(sparse)
        if len(dense):
            result += (self.dense_C if transpose else self.dense_B) @ dense
        return result

    def constraints(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """C·x, or Bᵀ·x."""
        sparse = self.B.transposed(x) if transpose else self.C(x)
        if not self.counts[Role.DENSE]:
            return sparse
        return np.concatenate([sparse, total(self.comm, self._dense_transposes[not transpose] @ x)])

    def nodal_sums(self, mat: Operator, columns: Columns, transpose: bool) -> Columns:
        """This rank's rows of mat·columns, or of matᵀ·columns."""
        if not sp.issparse(columns):
            return np.array([(mat.transposed if transpose else mat)(column) for column in columns.T]).T
        with Owner() as own:
            wide = own(to_mat(columns, len(self.dense), mat.mat.comm))
            left = own(mat.mat.copy()).transpose() if transpose else mat.mat
            return local_rows(own(left.matMult(wide)))

    def solve(self, r: np.ndarray, core: CoreSolve, transpose: bool) -> np.ndarray:
        """Solve exactly for the fixed and pinned unknowns, and with ``core`` for the saddle point left."""
        x = np.zeros_like(r)
        dense = np.zeros(self.counts[Role.DENSE])
        dense[self._dense_numbers] = r[self.dense]
        columns, rows = self._all_dense_B, self._all_dense_C
        if transpose:
            columns, rows = rows, columns

        def rest() -> np.ndarray:
            if not self._reduced:
                return r
            return r - (self._coupling.transposed(x) if transpose else self._coupling(x))

        if self._reduced:
            if not transpose:
                x[self._fixed] = r[self._fixed] / self._fixed_diagonal
            lift = self._pin_C.transposed if transpose else self._pin_B
            x[self._pinned] = lift(rest()[self._pinning] / self._pin_product)
            dense -= rows.T @ x
        left = rest()
        if self.counts[Role.PRIMAL]:
            g = np.concatenate([left[self.sparse], total(self.comm, dense)])
            x[self.primal], y = core(left[self.primal], g)
            x[self.sparse], dense = y[: len(self.sparse)], y[len(self.sparse) :]
            x[self.dense] = dense[self._dense_numbers]
        if self._reduced:
            push = columns @ dense
            gather = self._pin_B.transposed if transpose else self._pin_C
            x[self._pinning] = gather((rest() - push)[self._pinned]) / self._pin_product
            if transpose:
                others = rest() - push
                x[self._fixed] = others[self._fixed] / self._fixed_diagonal
        return x
