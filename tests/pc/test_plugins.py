"""The preconditioners as a host code meets them: through options and a bare Mat."""

import gc
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from launch import python
from petsc4py import PETSc
from systems import PHASES, junction, owned, to_petsc, vector, whole

import petsc_pdas
from petsc_pdas.settings import parse_options

any_ranks = pytest.mark.any_ranks
EXACT = "-pdas_k_pc_type cholesky"
_prefixes = itertools.count()


@pytest.fixture
def make_ksp():
    """KSPs from options under a fresh prefix. Everything is destroyed in one order on all ranks."""
    database, made, names = PETSc.Options(), [], []

    def make(mat, name, more="", pmat=None):
        prefix = f"host{next(_prefixes)}_"
        line = f"-pc_type python -pc_python_type petsc_pdas.{name} "
        line += "-ksp_rtol 1e-11 -ksp_pc_side right -ksp_gmres_restart 200 "
        for option, value in parse_options((line + more).split()).items():
            names.append(prefix + option)
            database[names[-1]] = value
        ksp = PETSc.KSP().create(mat.comm)
        made.append(ksp)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(mat, pmat)
        ksp.setFromOptions()
        return ksp

    yield make
    for ksp in made:
        ksp.destroy()
    for name in names:
        del database[name]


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
@pytest.mark.parametrize("name", ["P3", "NullSpace"])
def test_life_cycle(name, make_ksp):
    system = junction()
    mat = to_petsc(system.matrix)
    ksp, other = make_ksp(mat, name), make_ksp(to_petsc(junction(8).matrix), "P2", EXACT)
    assert system.error(solve(ksp, system.rhs)) < 1e-7
    assert junction(8).error(solve(other, junction(8).rhs)) < 1e-7
    iterations = ksp.its

    ksp.setFromOptions()
    assert system.error(solve(ksp, system.rhs)) < 1e-7
    mat.scale(4.0)  # new values
    assert system.error(4 * solve(ksp, system.rhs)) < 1e-7 and ksp.its == iterations
    for changed in (junction(order="random"), junction(12)):  # a new pattern, then a new size
        if changed.matrix.shape != system.matrix.shape:
            ksp.reset()
        ksp.setOperators(to_petsc(changed.matrix))
        assert changed.error(solve(ksp, changed.rhs)) < 1e-7


@any_ranks
def test_separate_pmat_and_subcommunicator(make_ksp):
    world = PETSc.COMM_WORLD.tompi4py()
    comm = PETSc.Comm(world.Split(world.rank % 2))
    system, nearby = junction(8 + world.rank % 2), junction(8 + world.rank % 2, inertia=1.5)
    ksp = make_ksp(to_petsc(system.matrix, comm), "P3", pmat=to_petsc(nearby.matrix, comm))
    assert system.error(solve(ksp, system.rhs)) < 1e-7


@any_ranks
def test_nested_in_fieldsplit(make_ksp):
    system = junction()
    size, heat = len(system.rhs), sp.diags([-1.0, 3, -1], [-1, 0, 1], (40, 40))
    mat = to_petsc(sp.block_diag([system.matrix, heat], format="csr"))
    ksp = make_ksp(
        mat,
        "P3",
        "-pc_type fieldsplit -fieldsplit_a_pc_type python -fieldsplit_a_pc_python_type petsc_pdas.P3",
    )
    ksp.pc.setFieldSplitIS(("a", owned(mat, np.arange(size))), ("b", owned(mat, size + np.arange(40))))
    assert system.error(solve(ksp, np.r_[system.rhs, np.ones(40)])[:size]) < 1e-7


def stokes(cells):
    """A staggered grid with walls all round, so the pressure has a constant null space."""
    gradient, each = sp.diags([-1.0, 1], [0, 1], (cells - 1, cells)), sp.identity(cells)
    along, across = (sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) for n in (cells - 1, cells))
    K = sp.block_diag([sp.kronsum(along, across), sp.kronsum(across, along)])
    G = sp.vstack([sp.kron(each, gradient), sp.kron(gradient, each)])
    return sp.bmat([[K, G], [-G.T, None]], format="csr"), K.shape[0]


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


def refusal(ksp):
    with pytest.raises((petsc_pdas.InputError, PETSc.Error)) as caught:
        ksp.setUp()
    return str(caught.value.__cause__ or caught.value)


@any_ranks
def test_matrices_that_cannot_be_served_say_why(make_ksp, capfd):
    system = junction()
    multipliers = sp.diags(1.0 * (system.matrix.diagonal() == 0))
    coupled = sp.csr_matrix(([1.0, 1.0], (system.nodal_rows[:2], system.nodal_rows[1::-1])), system.matrix.shape)
    shell = PETSc.Mat().createPython((12, 12), object())
    shell.setUp()
    for mat, name, cause in [
        (to_petsc(system.interface_matrix), "P3", "no constraint rows"),
        (to_petsc(system.matrix - 1e-3 * multipliers), "P3", "multiplier block is not zero"),
        (to_petsc(system.matrix + coupled), "P3", "multiplier block is not zero"),
        (shell, "P3", "shell matrix"),
        (to_petsc(system.matrix), "P1", "petsc_pdas.attach"),
        (to_petsc(stokes(12)[0]), "NullSpace", "petsc_pdas.P3 serves"),
    ]:
        assert cause in refusal(make_ksp(mat, name))
        assert (cause in capfd.readouterr().err) == (PETSc.COMM_WORLD.rank == 0)


@any_ranks
@pytest.mark.parametrize("outer", ["gmres", "preonly"])
def test_inner_failure_is_a_failed_solve(outer, make_ksp):
    system = junction()
    mat = to_petsc(system.matrix)
    ksp = make_ksp(mat, "NullSpace", f"-ksp_type {outer} -pdas_z_ksp_max_it 1")
    b = vector(mat, system.rhs)
    ksp.solve(b, b.duplicate())
    assert ksp.getConvergedReason() < 0


def test_null_space_turns_to_amg_when_sweeps_are_slow(make_ksp, monkeypatch):
    monkeypatch.setattr("petsc_pdas.pc.nullspace._SWEEPING_ITERATIONS", 2)
    system = junction()
    assert system.error(solve(make_ksp(to_petsc(system.matrix), "NullSpace"), system.rhs)) < 1e-7


def test_view_shows_the_structure_and_inner_solver(make_ksp, tmp_path):
    system = junction(active="identity")
    ksp, viewer = make_ksp(to_petsc(system.matrix), "P3"), PETSc.Viewer().createASCII(str(tmp_path / "view"))
    ksp.setUp()
    ksp.view(viewer)
    viewer.destroy()
    text = (tmp_path / "view").read_text()
    assert f"{len(junction().unknowns)} unknowns, {len(junction().nodal_rows)} nodal rows, 2 mass rows" in text
    assert f"({ksp.getOptionsPrefix()}pdas_k_)" in text


def test_memory_stays_flat_over_2000_cycles():
    def resident():
        gc.collect()
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * 4096

    mat = to_petsc(junction(active="identity").matrix)
    x, y = mat.createVecs()
    x.set(1.0)
    for cycle in range(2200):
        if cycle == 200:
            before = resident()
        pc = PETSc.PC().create()
        pc.setOperators(mat)
        pc.setType("python")
        pc.setPythonType("petsc_pdas.P3" if cycle % 4 else "petsc_pdas.NullSpace")
        pc.apply(x, y)
        pc.destroy()
    assert resident() - before < 2e6


def test_importing_is_light():
    python(
        "-c",
        "import sys, petsc_pdas\n"
        "assert not {'petsc4py', 'mpi4py', 'gmsh'} & set(sys.modules)\n"
        "petsc_pdas.load\n"
        "assert not {'petsc4py', 'mpi4py'} & set(sys.modules)\n"
        "petsc_pdas.P3, petsc_pdas.NullSpace\n"
        "assert not {'gmsh', 'matplotlib', 'petsc_pdas.solver'} & set(sys.modules)",
    )
