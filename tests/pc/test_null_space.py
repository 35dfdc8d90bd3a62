"""NullSpace's compiled path, which serves when each nodal row is on the rank of its unknowns."""

import numpy as np
import pytest
import scipy.sparse as sp
from hosts import solve
from mpi4py import MPI
from systems import to_petsc

pytestmark = pytest.mark.any_ranks


def node_by_node(seed, dense_rows):
    """A random system in which each node's unknowns are followed by its row; and where each node starts. Some nodes
    have no row, K joins the unknowns within a node too, and the rows have uneven coefficients."""
    rng = np.random.default_rng(seed)
    counts, constrained = rng.integers(1, 6, 30), rng.random(30) < 0.85
    size, node = counts.sum(), np.repeat(np.arange(30), counts)
    couplings = sp.random(size, size, 4 / size, random_state=seed, data_rvs=rng.standard_normal)
    K = couplings @ couplings.T + sp.diags(rng.uniform(0.1, 2, size))
    constrained &= counts > 1
    nodal = sp.csr_matrix((rng.uniform(0.5, 2, size), (node, np.arange(size))))[constrained]
    dense = sp.random(dense_rows, size, 0.5, random_state=seed + 1) if dense_rows else sp.csr_matrix((0, size))
    B = sp.vstack([nodal, dense])
    order = np.argsort(np.r_[node, np.flatnonzero(constrained), np.full(dense_rows, 30)], kind="stable")
    return sp.bmat([[K, B.T], [B, None]], format="csr")[order][:, order], np.cumsum(np.r_[0, counts + constrained])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed, dense_rows", [(0, 0), (1, 1), (2, 4), (3, 14)])
def test_one_application_solves_the_system(seed, dense_rows, sign, make_ksp):
    (matrix, starts), comm = node_by_node(seed, dense_rows), MPI.COMM_WORLD
    cuts = [*starts[np.arange(comm.size) * 30 // comm.size], matrix.shape[0]]
    ksp = make_ksp(to_petsc(sign * matrix, rows=cuts[comm.rank : comm.rank + 2]), "NullSpace", "-ksp_type preonly")
    rhs = np.random.default_rng(seed).normal(size=matrix.shape[0])
    np.testing.assert_allclose(solve(ksp, rhs), np.linalg.solve(sign * matrix.toarray(), rhs), atol=1e-8)
    assert ksp.pc.getPythonContext()._reduction is not None
