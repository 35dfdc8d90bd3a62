"""A host's K in the null space of its nodal rows, where the compiled product and smoother can work on it."""

import numpy as np
import scipy.sparse as sp

from ..kernels.pc.reduced import Reduced
from ..parallel.collectives import count, cuts_of, offset, total
from ..parallel.halo import Halo, local_columns
from ..parallel.petsc_tools import Owner
from .blocks import Blocks, Columns, add_product, by_columns, scaled_rows
from .gram import NodalGram, pseudo_inverse, squares
from .projected_cg import OMEGA, SSOR, ProjectedSmoother, ReducedOperator, SymmetricProjection


def has_local_nodes(blocks: Blocks) -> bool:
    """Whether every nodal row is on the same rank as its unknowns."""
    columns = blocks.C_rows.indices - offset(blocks.comm, len(blocks.primal))
    return not count(blocks.comm, (columns < 0) | (columns >= len(blocks.primal)))


class Reduction:
    """``mat`` is Zᵀ K Z, turned positive if need be, and ``smoother`` also projects out the dense rows."""

    def __init__(self, blocks: Blocks, gram: NodalGram, diagonal: np.ndarray, own: Owner) -> None:
        self.comm, self.size = comm, size = blocks.comm, len(blocks.primal)
        cuts = cuts_of(comm, size)
        K = blocks.K_rows
        columns, ghosts = local_columns(K.indices, cuts[comm.rank], size) if comm.size > 1 else (K.indices, cuts[:0])
        halo = own(Halo.of_numbers(comm, cuts, ghosts))

        # An unknown that is in no nodal row is a node by itself.
        nodal, inside = blocks.C_rows, blocks.C_rows.indices - cuts[comm.rank]
        alone = np.flatnonzero(np.bincount(inside, minlength=size) == 0)
        entries = np.r_[inside, alone].astype(np.int32)
        bounds = np.r_[nodal.indptr, nodal.nnz + 1 + np.arange(len(alone))].astype(np.int32)
        sizes = np.maximum.reduceat(np.abs(diagonal)[entries], bounds[:-1]) if size else diagonal
        self.reduced = reduced = Reduced(bounds, entries, size + len(ghosts) + 1, sizes, OMEGA, nodal.data)
        halo.update(reduced.weight)
        self.sign = -1.0 if count(comm, diagonal < 0) else 1.0
        reduced.fill_from_rows(K.indptr.astype(np.intp), columns.astype(np.int32, copy=False), K.data, self.sign)

        operator = ReducedOperator(reduced, halo)
        self.mat = own(operator.mat())
        self._dense = self._dense_constraints(blocks, gram) if gram.size else None
        self.smoother = ProjectedSmoother(SymmetricProjection(self._project), operator.ssor, SSOR)

    def _dense_constraints(self, blocks: Blocks, gram: NodalGram) -> tuple[Columns, Columns, np.ndarray]:
        """The dense constraints as centred columns on the reduced rows; transposed; and their Gram matrix's inverse."""
        reduced, size = self.reduced, self.size
        columns = blocks.dense_B - blocks.nodal_sums(blocks.B, gram.lower, False)  # orthogonal to the nodal rows
        if sp.issparse(columns):
            z = sp.csr_matrix((reduced.weight[:size], reduced.place[:size], np.arange(size + 1)), (size, reduced.size))
            columns = (z.T @ columns).tocsr()
        else:
            columns = by_columns(reduced.restricted, columns)
        whole = squares(scaled_rows(reduced.weight[:size], blocks.dense_B))
        product, factors = columns.T @ columns, total(self.comm, whole) ** -0.5
        product = total(self.comm, product.toarray() if sp.issparse(product) else product)
        return columns, columns.T, pseudo_inverse(product, factors, factors)

    def _project(self, x: np.ndarray) -> None:
        self.reduced.centre(x)
        if self._dense is not None:
            columns, rows, inverse = self._dense
            add_product(x, columns, -inverse @ total(self.comm, rows @ x))

    def restricted(self, residual: np.ndarray) -> np.ndarray:
        return self.sign * self.reduced.restricted(residual)

    def prolonged(self, x: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        self.reduced.add_prolonged(x, result)
        return result
