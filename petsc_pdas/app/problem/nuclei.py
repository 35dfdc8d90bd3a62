"""Reserve phases for a problem's nuclei. This runs on rank 0.

The nuclei come after the grains and before any particles. No option counts them, so they are inserted once all else is
read. ``old_index`` has the number that each phase had before that, or −1 for a nucleus.
"""

import json
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...errors import InputError
from ...io.orientations import random_orientations
from ...kernels.structures import Table
from ...mesh.blockwise import Blockwise
from ...mesh.box import Block, Box
from ...parallel.limits import MAX_PHASES
from ...physics.boundaries import NO_EXCEPTION, Boundaries, CrystalLaw, Law, PairTable, values_against
from ...physics.triangle_inequality import check_and_cap_tensions
from .nucleus_orientations import orient_nuclei
from .nucleus_size import bound_later_nuclei, check_crowding, choose_radius, report_head_start
from .problem import Fractions, Problem
from .stored_energy import find_energies_for_nuclei


@dataclass
class _WithMorePhases(Blockwise):
    """A state on a box that has ``n_phases`` in all, of which those beyond its own are absent."""

    state: Blockwise
    n_phases: int

    def table(self, box: Box, block: Block, comm: MPI.Comm) -> Table:
        """Return the state on this rank's block. It is collective."""
        return Table.unpack(self.n_phases, *self.state.table(box, block, comm).pack())


def add_nuclei(problem: Problem) -> Problem:
    """Return the problem with an absent phase for each nucleus that may form, at the start or later."""
    settings = problem.settings
    if not settings.nuclei and settings.nucleation_rate is None:
        for name in ("nucleus_orientations", "nucleus_scatter"):
            if getattr(settings, name) is not None and settings.nuclei is None:
                raise InputError(f"-{name} needs -nuclei or -nucleation_rate")
        return problem

    mesh = problem.mesh
    energy = problem.annealing.stored_energy
    assert mesh is not None and energy is not None and settings.phases is not None
    if problem.conserved.any() or problem.volumes is not None or problem.matrix is not None:
        raise InputError("nuclei cannot be used with kept volumes, -volumes or -interaction")
    if not energy.any():
        raise InputError("nuclei need grains with some stored energy to grow into")

    n_grains = settings.phases
    tension, mobility = _find_worst_pair_values(problem, n_grains, energy)
    deformed_energies = find_energies_for_nuclei(problem)
    radius = choose_radius(settings, mesh, deformed_energies, tension)
    check_crowding(settings, mesh, radius, deformed_energies, tension)
    report_head_start(problem, mesh, radius, deformed_energies, tension, mobility)

    n_later = bound_later_nuclei(problem, mesh, radius, mobility * deformed_energies.min())
    n_nuclei = (settings.nuclei or 0) + n_later
    if len(problem.names) + n_nuclei > MAX_PHASES:
        raise InputError(f"the grains and room for {n_nuclei:,} nuclei are more than {MAX_PHASES:,} phases")
    return orient_nuclei(_insert_nuclei(problem, n_grains, n_nuclei, radius))


def _find_worst_pair_values(problem: Problem, n_grains: int, energy: np.ndarray) -> tuple[float, float]:
    """Return the largest tension and the smallest mobility between a nucleus and the deformed grains."""
    nucleus = n_grains
    old_index = np.insert(np.arange(len(problem.names)), nucleus, -1)
    boundaries = _extend_boundaries(problem.boundaries, old_index, problem.settings.seed)
    deformed = np.flatnonzero(np.insert(energy, nucleus, 0))

    tension = values_against(boundaries.tensions, nucleus, deformed).max()
    if boundaries.mobilities is None:
        return tension, 1 / tension
    return tension, values_against(boundaries.mobilities, nucleus, deformed).min()


def _insert_nuclei(problem: Problem, n_grains: int, n_nuclei: int, radius: float) -> Problem:
    """Insert the nuclei after the grains, in everything that the problem has for each phase."""
    energy = problem.annealing.stored_energy
    assert energy is not None and problem.force is not None
    positions = [n_grains] * n_nuclei
    old_index = np.insert(np.arange(len(problem.names)), positions, -1)
    grain_names = problem.names[:n_grains]
    names = grain_names + _name_nuclei(grain_names, n_nuclei) + problem.names[n_grains:]

    fractions: Fractions
    if isinstance(problem.fractions, Blockwise):
        fractions = _WithMorePhases(problem.fractions, len(old_index))
    else:
        fractions = _insert_empty_columns(problem.fractions, old_index)

    boundaries = _extend_boundaries(problem.boundaries, old_index, problem.settings.seed)
    if isinstance(boundaries.tensions, PairTable):
        moving = np.ones(len(names), dtype=bool) if boundaries.fixed is None else ~boundaries.fixed
        tensions, definite, wetting = check_and_cap_tensions(boundaries.tensions, names, moving)
        boundaries = replace(boundaries, tensions=tensions, definite=definite, wetting=wetting)

    annealing = replace(
        problem.annealing,
        stored_energy=np.insert(energy, positions, 0),
        first_nucleus=n_grains,
        nuclei=n_nuclei,
        nucleus_radius=radius,
    )
    return replace(
        problem,
        names=names,
        fractions=fractions,
        conserved=np.zeros(len(old_index), dtype=bool),
        force=np.insert(problem.force, positions, 0, axis=-1),
        boundaries=boundaries,
        annealing=annealing,
    )


def _name_nuclei(grain_names: list[str], n_nuclei: int) -> list[str]:
    """Return names that count on from the highest in use. They start with "nucleus" unless all grains are numbers."""
    stem = "" if all(name.isdecimal() for name in grain_names) else "nucleus"
    suffixes = (name.removeprefix(stem) for name in grain_names if name.startswith(stem))
    highest = max((int(suffix) for suffix in suffixes if suffix.isdecimal()), default=0)
    return [f"{stem}{highest + 1 + k}" for k in range(n_nuclei)]


def _insert_empty_columns(fractions: sp.csr_matrix, old_index: np.ndarray) -> sp.csr_matrix:
    """Return fractions of shape (n_sites, len(old_index)), in which the nuclei are absent."""
    fractions = fractions.tocsr()
    new_index = np.flatnonzero(old_index >= 0)
    shape = (fractions.shape[0], len(old_index))
    return sp.csr_matrix((fractions.data, new_index[fractions.indices], fractions.indptr), shape)


def _extend_boundaries(boundaries: Boundaries, old_index: np.ndarray, seed: int) -> Boundaries:
    """Return the boundaries with entries for the nuclei, whose orientations are random.

    A nucleus is like the grains that the options do not single out. If there are none, its pairs have the value 1.
    """
    is_nucleus = old_index < 0
    moving = np.ones(old_index.max() + 1, dtype=bool) if boundaries.fixed is None else ~boundaries.fixed

    def find_commonest(kind: np.ndarray) -> tuple[int, int]:
        """Return the first moving phase of the commonest kind, and the number of moving phases of that kind."""
        counts = np.bincount(kind[moving])
        is_commonest = moving & (kind == counts.argmax())
        return int(np.argmax(is_commonest)), counts.max()

    def extend_kinds(kind: np.ndarray | None) -> np.ndarray | None:
        if kind is None:
            return None
        typical_phase, _ = find_commonest(kind)
        return kind[np.where(is_nucleus, typical_phase, old_index)]

    def extend_table(table: PairTable, default: float = 1.0) -> PairTable:
        typical_phase, count = find_commonest(table.kind)
        template = typical_phase if count > 1 else -1
        return table.select_phases(np.where(is_nucleus, template, old_index), default)

    def extend_law(law: Law) -> Law:
        if isinstance(law, CrystalLaw):
            return replace(law, by_pair=law.by_pair and extend_table(law.by_pair, NO_EXCEPTION))
        return law and extend_table(law)

    old_walls = json.loads(boundaries.wall_tensions or "[]")
    walls = [(wall, int(np.argmax(old_index == phase)), energy) for wall, phase, energy in old_walls]

    orientations = None
    if boundaries.orientations is not None:
        drawn = random_orientations(len(old_index), seed, of_nuclei=True).values
        orientations = np.where(is_nucleus[:, None], drawn, boundaries.orientations[old_index])

    return replace(
        boundaries,
        tensions=extend_law(boundaries.tensions),
        mobilities=extend_law(boundaries.mobilities),
        all_tensions=None if boundaries.all_tensions is None else extend_table(boundaries.all_tensions),
        all_mobilities=None if boundaries.all_mobilities is None else extend_table(boundaries.all_mobilities),
        orientations=orientations,
        materials=extend_kinds(boundaries.materials),
        wall_kind=extend_kinds(boundaries.wall_kind),
        wall_tensions=json.dumps(walls) if walls else "",
        fixed=None if boundaries.fixed is None else boundaries.fixed[old_index] & ~is_nucleus,
        frozen=None if boundaries.frozen is None else _insert_empty_columns(boundaries.frozen, old_index),
    )
