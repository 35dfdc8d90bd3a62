"""Place nuclei, which are balls of new grains that take the place of deformed material.

Every random number follows from the seed, the step and a site's number, and so does not depend on how the ranks share
the sites.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ..errors import InputError, notify
from ..kernels.rows import csr_to_table, stack_rows, table_to_csr, take_rows
from ..mesh.space import Space
from ..parallel.collectives import allgather, allgatherv
from ..physics.annealing import MIN_GRAINS_AT_SITE
from ..physics.crystals import scatter_orientations
from .flow import Flow
from .model import Model
from .state import State

# A grain is present where its smoothed fraction is above this. One sharp neighbour among six gives 1/12.
_PRESENCE_THRESHOLD = 0.08
_MOSTLY_DEFORMED = 0.501
_NEGLIGIBLE_FRACTION = 1e-9

# Nuclei in the bulk are chosen from a sample of about this many deformed sites, and this many more for each nucleus.
_BASE_SAMPLE_SIZE = 10_000
_SAMPLE_SIZE_PER_NUCLEUS = 20

# These join the seed, to give independent streams of random numbers.
_COUNT_STREAM = 4
_POSITION_STREAM = 5
_SCATTER_STREAM = 6

_ABOVE_PEAK = 1.002  # The survey that finds the peak may miss it by less than this factor.
_MAX_POISSON_MEAN = 1e15  # NumPy refuses a mean that is much larger.


def place_first_nuclei(flow: Flow) -> None:
    """Place the nuclei that exist at the start, and raise unless all find a site. It is collective."""
    nucleation = flow.model.nucleation
    if nucleation is None:
        return

    n_placed = _place_nuclei(flow, nucleation.at_start, step=0)
    if n_placed < nucleation.at_start:
        raise InputError(
            f"-nuclei is {nucleation.at_start}, but only {n_placed} nodes can take one: those with stored energy, and "
            f"with -nucleation_sites {nucleation.sites}"
        )


def place_further_nuclei(flow: Flow) -> None:
    """Place the nuclei that have formed during the last step, in the material that is still deformed.

    It is collective.
    """
    model = flow.model
    progress = flow.progress
    state = flow.state
    n_unused = model.annealing.nuclei - progress.nuclei
    if model.nucleation is None or not model.nucleation.rate or n_unused == 0:
        return

    _warn_of_higher_peak(flow)
    deformed_volume = state.volumes[model.is_deformed].sum() * state.space.measure
    expected_count = model.nucleation.rate * deformed_volume * progress.last_physical_step
    rng = np.random.default_rng([model.nucleation.seed, _COUNT_STREAM, progress.steps])
    count = rng.poisson(min(expected_count, _MAX_POISSON_MEAN))
    shares = flow.last_shares()
    if "stored" in model.nodal:  # The deformed grains' volume includes any part without energy.
        shares = (model.nodal["stored"] > 0) * (1.0 if shares is None else shares)
    max_count = n_unused if shares is None else state.space.outline.sites
    _place_nuclei(flow, min(count, max_count), step=progress.steps + 1, shares=shares)

    if progress.nuclei == model.annealing.nuclei:
        notify(
            f"all the {progress.nuclei} phases that were set aside for nuclei are used, since those grow far more "
            f"slowly than free ones. No more form after {progress.physical_time:.4g} s, so the rate is wrong from then"
        )


def _warn_of_higher_peak(flow: Flow) -> None:
    """Warn once if a temperature has passed the peak that it had up to the run's first end. It is collective."""
    schedule = flow.model.annealing.schedule
    if flow.model.clock.is_uniform or schedule is None or flow.has_passed_peak:
        return
    peak = schedule[:, 1].max()
    if flow.model.clock.temperature(flow.progress.physical_time) > _ABOVE_PEAK * peak:
        flow.has_passed_peak = True
        notify(
            f"the temperature has passed {peak:.5g} K, its peak up to the run's first end. -nucleation_rate still "
            "holds at that temperature, and is higher above it. A run that is given its last end at once takes the "
            "true peak"
        )


def _place_nuclei(flow: Flow, count: int, step: int, shares: np.ndarray | None = None) -> int:
    """Place up to ``count`` nuclei, and return how many found a site. ``step`` seeds the draw.

    With ``shares``, a nucleus forms only with the probability that its node has there. It is collective.
    """
    if not count:
        return 0
    model = flow.model
    state = flow.state
    assert model.nucleation is not None

    rng = np.random.default_rng([model.nucleation.seed, _POSITION_STREAM, step])
    min_grains = MIN_GRAINS_AT_SITE[model.nucleation.sites]
    if min_grains == 1:
        candidates = _sample_bulk_nodes(state, model.is_deformed, count, rng)
    else:
        candidates = _find_boundary_nodes(state, model.is_deformed, min_grains)
    if "stored" in model.nodal and shares is None:
        candidates = candidates[model.nodal["stored"][candidates] > 0]
    rows = _draw_sites(state, model.is_deformed, candidates, count, rng, shares)
    rows = rows[: model.annealing.nuclei - flow.progress.nuclei]
    centres = rows[:, 1:]

    if len(centres):
        first_phase = model.annealing.first_nucleus + flow.progress.nuclei
        if model.annealing.parent_scatter:
            _orient_like_parents(model, first_phase, rows[:, 0].astype(int), step)

        radius = model.annealing.nucleus_radius
        while True:
            with_nuclei = _insert_balls(flow.state, model.is_deformed, centres, first_phase, radius, model.epsilon)
            if not flow.follow(with_nuclei):
                break
        flow.jump_to(with_nuclei)
        flow.progress.nuclei += len(centres)
    return len(centres)


def _sample_bulk_nodes(state: State, is_deformed: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return this rank's part of a sample of the nodes that are mostly deformed. It is collective."""
    n_sites = state.space.outline.sites
    deformed_share = max(state.volumes[is_deformed].sum(), 1e-300)
    sample_size = (_BASE_SAMPLE_SIZE + _SAMPLE_SIZE_PER_NUCLEUS * count) / deformed_share
    sites = rng.choice(n_sites, int(min(sample_size, n_sites)), replace=False)

    nodes = state.space.nodes_of(sites)
    deformed_fraction = table_to_csr(state.table, nodes) @ is_deformed
    return nodes[deformed_fraction > _MOSTLY_DEFORMED]


def _find_boundary_nodes(state: State, is_deformed: np.ndarray, min_grains: int) -> np.ndarray:
    """Return this rank's nodes at which at least ``min_grains`` deformed grains are present.

    The fractions are smoothed first, so that boundaries between sharp labels are found too. It is collective.
    """
    support = state.support[0]
    smoothed = _smooth_fractions(state)
    present_entries = np.flatnonzero((smoothed > _PRESENCE_THRESHOLD) & is_deformed[support.phase[: support.size]])
    grain_counts = np.bincount(support.mixed_ids(present_entries), minlength=len(support.nodes))
    return support.nodes[grain_counts >= min_grains]


def _smooth_fractions(state: State) -> np.ndarray:
    """Return the fractions on the entries of the state's support, after a Jacobi sweep that is damped by a half."""
    support, stiffness_times_u = state.support
    stencil = state.space.stencil
    diagonal = stencil.diagonal[stencil.pattern[support.nodes]]
    return support.owned_values - stiffness_times_u / support.repeat_on_entries(2 * diagonal)


def _draw_sites(
    state: State,
    is_deformed: np.ndarray,
    nodes: np.ndarray,
    count: int,
    rng: np.random.Generator,
    shares: np.ndarray | None,
) -> np.ndarray:
    """Draw up to ``count`` different nodes, each in proportion to its mass, and return a row for each on every rank.

    Every node waits for an exponentially distributed time whose mean is one over its mass, and the earliest win. With
    ``shares``, a winner is kept only with its node's probability. A row has the parent grain and then the point. It is
    collective.
    """
    space = state.space
    salt = int(rng.integers(2**62))
    waits = -np.log(_hash_to_uniform(space.sites_of(nodes), salt)) / space.mass_of(nodes)

    # Each row has a waiting time, whether the node is kept, the parent, and then a point.
    earliest = np.argsort(waits)[:count]
    is_kept = np.ones(len(earliest), dtype=bool)
    if shares is not None:
        is_kept = _hash_to_uniform(space.sites_of(nodes[earliest]), int(rng.integers(2**62))) < shares[nodes[earliest]]
    parents = _find_parents(state, is_deformed, nodes[earliest])
    local_rows = np.c_[waits[earliest], is_kept, parents, space.points_of(nodes[earliest])]
    all_rows = allgatherv(space.comm, local_rows, allgather(space.comm, len(earliest)))

    winners = all_rows[np.argsort(all_rows[:, 0])[:count]]
    return winners[winners[:, 1] > 0, 2:]


def _find_parents(state: State, is_deformed: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the deformed grain that has the most of each of these nodes, or any other if none is there."""
    rows = table_to_csr(state.table, nodes)
    # Rounding lets the lower phase win a tie, whatever the ranks' own errors.
    scores = rows.data.round(3) + (is_deformed[rows.indices] & (rows.data > 0))
    row_of_entry = np.repeat(np.arange(len(nodes)), np.diff(rows.indptr))
    order = np.lexsort((rows.indices, -scores, row_of_entry))
    return rows.indices[order[rows.indptr[:-1]]]


def _orient_like_parents(model: Model, first_phase: int, parents: np.ndarray, step: int) -> None:
    """Give the nuclei from ``first_phase`` on their parents' crystals, turned at random."""
    assert model.nucleation is not None and model.boundaries.orientations is not None
    rng = np.random.default_rng([model.nucleation.seed, _SCATTER_STREAM, step])
    orientations = scatter_orientations(model.boundaries.orientations[parents], model.annealing.parent_scatter, rng)
    model.boundaries.set_crystals(first_phase + np.arange(len(parents)), orientations, parents)


def _hash_to_uniform(numbers: np.ndarray, salt: int) -> np.ndarray:
    """Return a value in (0, 1) for each number, by the SplitMix64 hash."""
    bits = (numbers.astype(np.uint64) + np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def _insert_balls(
    state: State, is_deformed: np.ndarray, centres: np.ndarray, first_phase: int, radius: float, epsilon: float
) -> State:
    """Return the state with a ball of a new phase around each centre, in place of the deformed phases there.

    The new phases are numbered from ``first_phase``. It is collective.
    """
    space = state.space
    nodes, profile, ball = _evaluate_ball_profiles(space, centres, radius, epsilon)

    # At each of these nodes, the ball's phase gains what the deformed phases lose.
    rows = table_to_csr(state.table, nodes)
    gained_fraction = profile * (rows @ is_deformed)
    gained = sp.csr_matrix((gained_fraction, first_phase + ball, np.arange(len(nodes) + 1)), shape=rows.shape)
    rows.data *= 1 - np.repeat(profile, np.diff(rows.indptr)) * is_deformed[rows.indices]

    # Append the new rows to the old ones, and let these nodes select them.
    selection = np.arange(space.size, dtype=np.int32)
    old_and_new = stack_rows([take_rows(state.table, selection), csr_to_table(rows + gained)])
    selection[nodes] = space.size + np.arange(len(nodes))
    return State(space, take_rows(old_and_new, selection))


def _evaluate_ball_profiles(
    space: Space, centres: np.ndarray, radius: float, epsilon: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return this rank's nodes within the balls, the profile's value at each, and the number of its ball.

    A ball's surface has the sine profile of an interface. Balls that overlap meet halfway. It is collective.
    """
    outline = space.outline
    periods = np.where(outline.wraps, outline.sides, 0.0)

    def wrap(points: np.ndarray) -> np.ndarray:
        return np.where(outline.wraps, (points - outline.low) % np.maximum(periods, 1e-300), points)

    nodes = space.nodes_around(centres, radius + np.pi * epsilon / 2)
    tree = cKDTree(wrap(centres), boxsize=periods)
    distance, ball = tree.query(wrap(space.points_of(nodes)))

    profile = (1 - np.sin(np.clip((distance - radius) / epsilon, -np.pi / 2, np.pi / 2))) / 2
    is_inside = profile > _NEGLIGIBLE_FRACTION
    return nodes[is_inside], profile[is_inside], ball[is_inside]
