"""The paper's preconditioner P2."""

import numpy as np
from petsc4py import PETSc

from .base import BlockTriangular, SchurInverse
from .blocks import Blocks
from .gram import NodalGram
from .structure import Structure


class P2(BlockTriangular):
    """P3 without the coupling of mass and nodal rows: S = diag(D_ii·(B_i K B_iᵀ)⁻¹·D_ii), D_ii = B_i B_iᵀ.

    Inner solver: ``pdas_k_`` for K.
    """

    formula = "P2 = [K B'; 0 -S], S = diag(Dii (Bi K Bi')^-1 Dii), Dii = Bi Bi'"

    def _schur_inverse(self, blocks: Blocks, structure: Structure, pc: PETSc.PC, prefix: str) -> SchurInverse:
        self._require_nodal(blocks)
        gram = NodalGram(blocks, coupled=False)
        nodal = np.arange(gram.split + gram.size) < gram.split
        parts = (nodal, ~nodal) if gram.size else (nodal,)

        def inverse(g: np.ndarray, transpose: bool) -> np.ndarray:
            y, z = gram.solve(g, transpose), np.zeros_like(g)
            for rows in parts:  # z_i = B_i K B_iᵀ y_i
                x = blocks.stiffness(blocks.force(y * rows, transpose), transpose)
                z[rows] = blocks.constraints(x, transpose)[rows]
            return gram.solve(z, transpose)

        return inverse
