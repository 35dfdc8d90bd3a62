"""The paper's preconditioner P3."""

import numpy as np
from petsc4py import PETSc

from .base import BlockTriangular, SchurInverse
from .blocks import Blocks
from .gram import GeneralGram, NodalGram
from .inner import amg_cycles
from .structure import Structure


class P3(BlockTriangular):
    """The least-squares commutator: S = D·(B K Bᵀ)⁻¹·D with D = B Bᵀ.

    Inner solvers: ``pdas_k_`` for K, and ``pdas_lsc_`` for D if that is not "diagonal plus a few dense rows".
    """

    formula = "P3 = [K B'; 0 -S], S = D (B K B')^-1 D, D = B B'"

    def _schur_inverse(self, blocks: Blocks, structure: Structure, pc: PETSc.PC, prefix: str) -> SchurInverse:
        gram: NodalGram | GeneralGram
        if blocks.general:
            attached = [self._own(mat).getNullSpace() for mat in pc.getOperators()]
            null_space = next((space for space in attached if space), None)
            gram = GeneralGram(blocks, null_space, prefix + "pdas_lsc_", amg_cycles(prefix), self._own)
            self._inner.append(gram.solver.ksp)
        else:
            gram = NodalGram(blocks)

        def inverse(g: np.ndarray, transpose: bool) -> np.ndarray:
            x = blocks.stiffness(blocks.force(gram.solve(g, transpose), transpose), transpose)  # K Bᵀ D⁻¹ g
            return gram.solve(blocks.constraints(x, transpose), transpose)  # D⁻¹ B x

        return inverse
