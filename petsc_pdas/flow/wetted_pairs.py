"""Lower the tensions of boundaries that a third grain wets, under a law of the misorientation.

Two weak twin boundaries cost far less than the Σ9 boundary that they meet. The gradient energy of such grains is not
convex, and they would break up into a pattern of the mesh's own size. A table of tensions is capped before the run, but
a law has too many pairs. So just before such grains meet, a wetted pair gets about the tension of the boundaries into
which it would split. It keeps that, so that the energy does not rise again.
"""

from dataclasses import replace

import numpy as np

from ..errors import remark
from ..kernels.physics.pairs import find_wetted_pairs
from ..parallel.collectives import allgather, allgatherv
from ..physics.boundaries import CrystalLaw
from ..physics.pairs import grow_by_layers
from .flow import Flow

# Grains count as meeting if they are within so many layers of nodes from being next to one node.
_LAYERS = 1
_FIRST_LAYERS = 3  # Sharp labels spread out in the first step.


def lower_wetted_tensions(flow: Flow) -> None:
    """Make the gradient energy convex wherever grains are about to meet.

    Every step needs this, since a pattern forms within a few. It is collective.
    """
    model = flow.model
    law = model.boundaries.tensions
    if not isinstance(law, CrystalLaw) or law.is_plain:
        return

    space = flow.state.space
    unit = model.pairs.largest_tension
    nearby = grow_by_layers(space, flow.state.support[0], _LAYERS if flow.progress.steps else _FIRST_LAYERS)
    while True:
        own_rows = find_wetted_pairs(nearby, model.pairs.tensions)
        rows = allgatherv(space.comm, own_rows, allgather(space.comm, len(own_rows)))
        if not len(rows):
            return
        if not law.wetted:
            remark(
                "some boundaries are wetted by a third grain, as a Σ9 boundary is by two weak twin boundaries. To keep "
                "the energy convex, their tensions are lowered to about that of the boundaries that would replace them"
            )

        # Of several values for one pair, the least comes last, and so is kept.
        first, second, values = rows[np.argsort(-rows[:, 2])].T
        pairs = zip(first.astype(int).tolist(), second.astype(int).tolist())
        law.wetted.update(zip(pairs, (unit * values).tolist()))

        # The tiles cache a law's values, so it must be a new one. The flow must forget all that rests on the old.
        model.pairs = replace(model.pairs, tensions=model.boundaries.compile_law(law, unit))
        model.pace = None
        model.set_data(model.force, model.nodal)
        flow.move_to(model, flow.state, flow.previous)
