"""Projected over-relaxation at fixed λ. A sweep costs about one product with the Hessian, and moves the fronts."""

import numpy as np

from ..flow.step import Pairs, Step
from ..kernels.layout import Table
from ..parallel.collectives import largest
from ..parallel.petsc_tools import logged
from .iterate import Iterate

_QUIET = 0.25  # a node that changes by less than this share of the goal does not wake its neighbours
_FEW = 0.4  # below this share of restless nodes, it pays to sweep only around them
_NOTABLE_PRESSURE = 0.05  # a front with less is too slow to need another layer
_BURSTING_PRESSURE = 0.8  # a phase resists with 1 in its bulk and less in an interface; the certificate finds the rest
_LAYERS_PER_ROOT_OF_PRESSURE = 1.5
_MOST_LAYERS = 40
_RATE = 0.55  # by which a sweep can be expected to cut the changes, on interfaces of a few cells
_SWEEPS_AFTER_GROWTH = 2


def room_for(step: Step, table: Table, entries: np.ndarray, u: np.ndarray) -> tuple[Pairs, np.ndarray, float]:
    """Of the entries at which a front has just arrived with the values u, those from which it may go on; the
    layers that it is likely to need there; and the highest *pressure*.

    The pressure of an entry is its u times the scale, over pull·m. Near 1, it can make its phase appear at a
    neighbour. A front rises like a parabola, so the root of the pressure tells how many layers it has come.
    """
    stencil, (nodes, phases) = step.space.stencil, table.pairs(entries)
    pressure = u * (step.scale_of_mass + step.scale_of_stiffness * stencil.stiffness_over_mass(nodes))
    pressure /= step.pull
    near = pressure > _NOTABLE_PRESSURE
    most = min(2 + step.resolution / 2, _MOST_LAYERS)
    layers = np.minimum(2 + _LAYERS_PER_ROOT_OF_PRESSURE * np.sqrt(pressure[near]), most).astype(int)
    return (nodes[near], phases[near]), layers, pressure.max(initial=0.0)


@logged("PDASSweep")
def sweep(iterate: Iterate, most: int, goal: float, around: np.ndarray | None = None, more: int = 0) -> bool:
    """Sweep ``most`` times, and up to ``more`` further times if that is likely to reach the goal; then free the
    positive entries. Stops early, and returns True, once no value changes by more than ``goal``.

    Nodes that have come to rest are passed over, and so at first are all but those near the mixed nodes ``around``.
    The band grows where a front presses against its rim.
    """
    done = 0
    while True:  # each turn but the last has made the band larger, which the mesh bounds
        iterate.controls.poll()
        done, at_rest = _on_one_band(iterate, done, most, goal, around, more)
        if at_rest is not None:
            iterate.free = iterate.u > 0
            return at_rest
        around, most = None, max(most, done) + _SWEEPS_AFTER_GROWTH


def _on_one_band(
    iterate: Iterate, done: int, most: int, goal: float, around: np.ndarray | None, more: int
) -> tuple[int, bool | None]:
    """The sweeps done so far, and whether they came to rest; or None for that if the band has grown."""
    band = iterate.band
    u = band.linked(iterate.u)
    iterate.u = u[: band.table.size]
    load, (stride, cut) = band.load_with(iterate.lam), band.strides
    everywhere = np.arange(len(stride), dtype=np.int32)
    while True:
        mixed_ids = everywhere if around is None else band.hessian.around(around, cut)
        change, around = band.operator.sweep(u, load, stride, mixed_ids, _QUIET * goal)
        band.halo.update(u)
        change, done = largest(band.comm, change), done + 1
        around = around if len(around) < _FEW * len(everywhere) else None
        last = change <= goal or (done >= most and change * _RATE ** (most + more - done) > goal)
        if (last or (done > 1 and done.bit_count() == 1)) and _outgrown(iterate):  # looked at ever more rarely
            return done, None
        if last:
            return done, change <= goal


def _outgrown(iterate: Iterate) -> bool:
    """If a front presses against the rim, grow the band."""
    band = iterate.band
    touched = band.hessian.touched_rim(iterate.u)
    seeds, layers, pressure = room_for(band.step, band.table, touched, iterate.u[touched])
    if largest(band.comm, pressure) < _BURSTING_PRESSURE:
        return False
    iterate.grow(seeds, layers)
    return iterate.band is not band
