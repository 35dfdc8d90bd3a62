"""The table of the pairs of phases that touch."""

import numpy as np

from ..physics.boundaries import Boundaries
from ..physics.coincidence import classify_coincidence
from ..physics.furnace import arrhenius
from .sharp_measures import SharpMeasures


def boundary_table(
    sharp: SharpMeasures,
    names: list[str],
    boundaries: Boundaries,
    matrix: np.ndarray | None,
    options: dict,
    temperature: float,
) -> dict[str, np.ndarray]:
    """Return named columns, with a row for each pair of phases that touch.

    ``matrix`` is the interaction matrix A, if the run has one. With SI options, the tensions and mobilities are in SI
    units. The mobilities are those at ``temperature``, which is in kelvin, or NaN if the run has none.
    """
    phase_a, phase_b = np.ascontiguousarray(sharp.pairs.reshape(-1, 2).T, dtype=np.int32)
    tension, mobility = boundaries.tensions_and_mobilities(phase_a, phase_b, matrix)
    tension_unit = options.get("boundary_energy") or 1.0
    mobility_unit = options.get("boundary_mobility") or 1.0
    arrhenius_factor = 1.0 if np.isnan(temperature) else arrhenius(options["activation_energy"], temperature)

    columns = {
        "phase_a": phase_a,
        "phase_b": phase_b,
        "name_a": np.array(names)[phase_a],
        "name_b": np.array(names)[phase_b],
        "size": sharp.measures.copy(),
        "tension": tension * tension_unit,
        "mobility": mobility * mobility_unit * arrhenius_factor,
    }

    orientations = boundaries.orientations
    if orientations is not None:
        angles = boundaries.misorientations(phase_a, phase_b)
        columns["misorientation"] = angles
        if boundaries.crystal == "cubic":
            types = classify_coincidence(orientations[phase_a], orientations[phase_b])
            columns["sigma3"] = (types == "sigma3").astype(int)
    return columns
