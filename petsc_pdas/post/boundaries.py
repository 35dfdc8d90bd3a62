"""The table of the pairs of phases that touch."""

import numpy as np

from ..physics.boundaries import Boundaries
from ..physics.crystals import are_twins
from ..physics.furnace import arrhenius
from .sharp_measures import SharpMeasures


def boundary_table(
    found: SharpMeasures, names: list[str], boundaries: Boundaries, matrix: np.ndarray | None, options: dict,
    temperature: float,
) -> dict[str, np.ndarray]:  # fmt: skip
    """Columns, with a row for each pair. With SI options, tensions and mobilities are in those units, at this
    temperature."""
    a, b = np.ascontiguousarray(found.pairs.reshape(-1, 2).T, dtype=np.int32)
    tension, mobility = boundaries.tensions_and_mobilities(a, b, matrix)
    heat = 1.0 if np.isnan(temperature) else arrhenius(options["activation_energy"], temperature)
    columns = {
        "phase_a": a,
        "phase_b": b,
        "name_a": np.array(names)[a],
        "name_b": np.array(names)[b],
        "size": found.measures.copy(),
        "tension": tension * (options.get("boundary_energy") or 1.0),
        "mobility": mobility * (options.get("boundary_mobility") or 1.0) * heat,
    }
    if boundaries.orientations is not None:
        columns["misorientation"] = angles = boundaries.misorientations(a, b)
        if boundaries.crystal == "cubic":
            columns["sigma3"] = are_twins(boundaries.orientations[a], boundaries.orientations[b], angles).astype(int)
    return columns
