"""The preconditioners on the systems that a host code gives them, through options and a bare Mat."""

import numpy as np
import pytest
import scipy.sparse as sp
from hosts import EXACT, applied, solve, with_hints
from petsc4py import PETSc
from systems import PHASES, junction, stokes, to_petsc, vector, whole

any_ranks = pytest.mark.any_ranks


def dense_formula(name, system):
    full, size = system.matrix.toarray(), len(system.unknowns)
    K, B, inv = full[:size, :size], full[size:, :size], np.linalg.inv
    B1, B2 = B[: PHASES - 1], B[PHASES - 1 :]

    def commutator(B):
        return B @ B.T @ inv(B @ K @ B.T) @ B @ B.T

    M = np.diag(B2.min(axis=1))
    S = {
        "P1": sp.block_diag(
            [np.eye(PHASES - 1) + 1, PHASES * M @ inv(system.interface_matrix.toarray()) @ M]
        ).toarray(),
        "P2": sp.block_diag([commutator(B1), commutator(B2)]).toarray(),
        "P3": commutator(B),
    }
    return full if name == "NullSpace" else np.block([[K, B.T], [0 * B, -S[name]]])


@any_ranks
@pytest.mark.parametrize("name", ["P1", "P2", "P3", "NullSpace"])
def test_action_is_the_dense_formula(name, make_ksp):
    system = junction()
    ksp, P = (
        make_ksp(with_hints(system) if name == "P1" else to_petsc(system.matrix), name, EXACT),
        dense_formula(name, system),
    )
    for transpose in (False, True):
        expected = np.linalg.solve(P.T if transpose else P, system.rhs)
        np.testing.assert_allclose(applied(ksp, system.rhs, transpose), expected, atol=1e-9 * np.abs(expected).max())


FORMS = [
    {"mass_rows": "some"}, {"mass_rows": "all"}, {"mass_rows": "none"}, {"order": "random"}, {"scaled": "both"},
    {"scaled": "rows"}, {"active": "identity"}, {"active": "rows"},
    {"active": "rows", "mass_rows": "all", "order": "random", "scaled": "rows"},
]  # fmt: skip


@any_ranks
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_every_form_of_the_system_is_served(form, make_ksp):
    plain, system = junction(), junction(**form)
    baseline = make_ksp(to_petsc(plain.matrix), "P3", EXACT)
    solve(baseline, plain.rhs)
    mat = to_petsc(system.matrix, starve="order" in form, zero_diagonal="scaled" in form)
    for name in ("P3", "P2", "NullSpace"):
        ksp = make_ksp(mat, name, EXACT)
        assert system.error(solve(ksp, system.rhs)) < 1e-7
        assert name != "P3" or abs(ksp.its - baseline.its) <= 3
        assert name != "NullSpace" or ksp.its <= 2


@any_ranks
@pytest.mark.parametrize("name", ["P2", "P3", "NullSpace"])
def test_transpose_is_the_adjoint(name, make_ksp):
    system = junction(active="rows", order="random", scaled="rows")
    ksp = make_ksp(to_petsc(system.matrix), name, EXACT)
    x, y = np.random.default_rng(0).normal(size=(2, len(system.rhs)))
    assert y @ applied(ksp, x) == pytest.approx(x @ applied(ksp, y, True), rel=1e-8)


@any_ranks
@pytest.mark.parametrize("name", ["P3", "NullSpace"])
@pytest.mark.parametrize(
    "more",
    ["-ksp_type fgmres", "-ksp_type bcgs", "-ksp_pc_side left", "-pdas_k_pc_type icc", "-pdas_amg_cycles 1"],
)
def test_under_other_solvers(name, more, make_ksp):
    system = junction()
    assert system.error(solve(make_ksp(to_petsc(system.matrix), name, more), system.rhs)) < 1e-7


@any_ranks
def test_many_mass_rows_stay_sparse_and_act_the_same(make_ksp, monkeypatch):
    system = junction(mass_rows="all", scaled="rows")
    few = applied(make_ksp(to_petsc(system.matrix), "P3", EXACT), system.rhs)
    monkeypatch.setattr("petsc_pdas.pc.blocks._FEW_COLUMNS", 0)
    np.testing.assert_allclose(applied(make_ksp(to_petsc(system.matrix), "P3", EXACT), system.rhs), few, atol=1e-9)


@any_ranks
def test_index_sets_replace_the_detection(make_ksp):
    system = junction(order="random", active="identity")
    found, told = (
        applied(make_ksp(mat, "P3", EXACT), system.rhs) for mat in (to_petsc(system.matrix), with_hints(system, False))
    )
    np.testing.assert_allclose(told, found, atol=1e-10)


@any_ranks
@pytest.mark.parametrize("inner", ["", "-pdas_k_pc_type gamg", "-pdas_k_pc_type sor", "-pdas_k_pc_type ilu"])
def test_transposed_solves_where_k_is_not_symmetric(inner, make_ksp):
    system = junction(16)
    primal = sp.diags(1.0 * (system.matrix.diagonal() != 0))
    matrix = (system.matrix - 0.4 * sp.triu(primal @ system.matrix @ primal, 1)).tocsr()
    mat = to_petsc(matrix)
    ksp, b = make_ksp(mat, "P3", f"{inner} -ksp_pc_side left -ksp_rtol 1e-12"), vector(mat, system.rhs)
    x = b.duplicate()
    ksp.solveTranspose(b, x)
    exact = np.linalg.solve(matrix.T.toarray(), system.rhs)
    assert ksp.getConvergedReason() > 0
    np.testing.assert_allclose(whole(x), exact, atol=1e-7 * np.abs(exact).max())


def nested(matrix, size):
    parts = slice(size), slice(size, None)
    mat = PETSc.Mat().createNest([[to_petsc(matrix[a, b]) if matrix[a, b].nnz else None for b in parts] for a in parts])
    mat.assemble()
    ranges = [np.arange(*mat.getNestSubMatrix(k, 0).getOwnershipRange()) + k * size for k in (0, 1)]
    return mat, np.concatenate(mat.comm.tompi4py().allgather(np.concatenate(ranges)))


@any_ranks
@pytest.mark.parametrize("name", ["P3", "NullSpace"])
def test_matnest(name, make_ksp):
    system = junction()
    mat, order = nested(system.matrix, len(system.unknowns))
    assert system.error(solve(make_ksp(mat, name), system.rhs[order])[np.argsort(order)]) < 1e-7


@any_ranks
@pytest.mark.parametrize(
    "more", ["", "-pdas_lsc_pc_type gamg", "-ksp_type fgmres -pdas_lsc_ksp_type cg -pdas_lsc_pc_type jacobi"]
)
def test_stokes_with_a_null_space(more, make_ksp):
    matrix, velocities = stokes(12)
    mat, pressure = to_petsc(matrix), np.arange(matrix.shape[0]) >= velocities
    mat.setNullSpace(PETSc.NullSpace().create(vectors=[vector(mat, pressure / 12)], comm=mat.comm))
    exact = np.random.default_rng(0).normal(size=matrix.shape[0])
    exact[pressure] -= exact[pressure].mean()
    ksp = make_ksp(mat, "P3", more)
    x = solve(ksp, matrix @ exact)
    x[pressure] -= x[pressure].mean()
    np.testing.assert_allclose(x, exact, atol=1e-6)
    assert ksp.its < 40
