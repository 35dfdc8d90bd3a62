"""Tell the user how far to trust a result. This text is for people, and may change."""

from math import pi

import numpy as np

from ...physics.boundaries import CrystalLaw
from ...physics.units import Units
from ...post.sharp_measures import SharpMeasures
from ..problem.adaptation import count_interface_cells
from ..problem.resolution import MIN_INTERFACE_CELLS
from ..resolution_watch import UNSTRUCTURED_INTERFACE_CELLS
from ..runner import Runner

_MAX_LISTED_PRESSURES = 12


def describe_accuracy(runner: Runner, measures: SharpMeasures) -> list[str]:
    """Return the lines on the solver's error, on the mesh's, and on what the run's times mean."""
    lines = _describe_solver_error(runner, measures) + _describe_mesh_error(runner, measures)
    lines += _describe_wetted_pairs(runner, measures)
    if runner.settings.steady:
        lines += [f"it is try {row['try']}, the best of {len(runner.tries)}" for row in runner.tries if row["best"]]
        lines.append("the iterations have no time axis, and another start may find a lower minimum")
    elif runner.settings.interface_cells is None:
        where = "at junctions, and on a box" if runner.settings.adapt else "on a grid"
        lines.append(f"speeds are those of the paper's model: {where}, -interface_cells corrects them")
    return lines


def _describe_solver_error(runner: Runner, measures: SharpMeasures) -> list[str]:
    """Return the lines on the residual and the volumes, whose errors are certified."""
    history = runner.history
    settings = runner.settings
    if settings.steady:  # The early iterations are solved roughly on purpose, so their residuals say nothing.
        residual = f"stationarity residual {history['stationarity'][-1]:.1e}, for -steady_tol {settings.steady_tol:g}"
    else:
        residual = f"every step is solved to a KKT residual of {history['kkt_residual'].max():.1e} or less"

    conserved = runner.flow.model.constraints.conserved
    if not conserved.any():
        return [residual]

    lines = [f"{residual}; the volumes hold to {history['mass_error'].max():.0e}"]
    kept_phases = np.flatnonzero(conserved & (measures.volumes > 0))
    n_without_grain = len(np.setdiff1d(kept_phases, measures.phase))
    if n_without_grain:
        lines.append(
            f"but {n_without_grain:,} of the {len(kept_phases):,} kept phases have no grain: they are spread thinly"
        )
    return lines


def _describe_mesh_error(runner: Runner, measures: SharpMeasures) -> list[str]:
    """Return the lines on the resolution, whose error is far larger than the solver's."""
    model = runner.flow.model
    outline = runner.flow.state.space.outline
    resolution = runner.resolution
    settings = runner.settings
    assert settings.epsilon is not None
    mesh_size = resolution.coarsest_size or outline.spacing
    interface_width = pi * settings.epsilon
    if settings.interface_cells and not settings.adapt:
        interface_width = settings.interface_cells * outline.spacing

    text = f"an interface is {interface_width / mesh_size:.3g} cells wide"
    if abs(mesh_size / outline.spacing - 1) > 0.01:
        text = f"in the coarsest cells that the interfaces have met, {text}"
    if len(measures.phase):
        last_width = measures.volume.mean() ** (1 / outline.dim) / mesh_size
        least_width = runner.grains.record.min_mean_width / mesh_size
        text += f", and a mean grain {last_width:.3g}"
        if least_width < 0.95 * last_width:
            text += f" at the end, but only {least_width:.3g} earlier"
    if runner.errors is None:
        can_verify = settings.adapt or outline.shape is not None
        text += f"; {'-verify estimates' if can_verify else 'a finer mesh shows'} the error that this leaves"
    lines = [text, *runner.grains.describe()]

    roots = runner.problem.roots
    if roots is not None and settings.mesh is not None and not (roots.mesh.curved or roots.mesh.fills_bounding_box):
        lines.append(
            "the domain keeps the flat facets of the coarse mesh. If they stand for curves, that adds an error"
        )

    has_enough_cells = settings.adapt and count_interface_cells(settings) >= UNSTRUCTURED_INTERFACE_CELLS
    fronts_may_lag = outline.shape is None and model.speed_factor == 1 and not has_enough_cells
    if resolution.has_had_fewer_cells(MIN_INTERFACE_CELLS):
        lines.append("that is too few: interfaces may have stuck, and the result is then wrong")
    elif fronts_may_lag and resolution.has_had_fewer_cells(UNSTRUCTURED_INTERFACE_CELLS):
        lines.append(f"below {UNSTRUCTURED_INTERFACE_CELLS} cells, slow fronts may lag or stick on such a mesh")
    return lines


def _describe_wetted_pairs(runner: Runner, measures: SharpMeasures) -> list[str]:
    """Return a line on the boundaries whose tensions the run has lowered, if the last state has any."""
    law = runner.flow.model.boundaries.tensions
    if not isinstance(law, CrystalLaw) or not law.wetted:
        return []
    keys = [len(runner.names), 1]
    is_lowered = np.isin(np.sort(measures.pairs.reshape(-1, 2)) @ keys, np.sort(list(law.wetted)) @ keys)
    if not is_lowered.any():
        return []
    share = measures.measures[is_lowered].sum() / measures.measures.sum()
    return [f"{100 * share:.2g}% of the boundaries, by size, were wetted and have a lower tension than their law's"]


def _spell_out(name: str) -> str:
    """Return a figure's name in words. The names of phases in it stay as they are."""
    kind, blank, phases = name.partition(" ")
    return kind.replace("_", " ") + blank + phases


def describe_errors(runner: Runner, units: Units) -> list[str]:
    """Return the lines on what ``-verify`` has found."""
    errors = runner.errors
    assert errors is not None
    dim = runner.flow.state.space.outline.dim
    unit_of_kind = {
        "interface": units.length_power(dim - 1),
        "contact": units.length_power(dim - 1),
        "mean_radius": units.length_power(1),
        "volume": units.length_power(dim),
        "pressure": units.pressure,
    }
    remedy = "use -verify finer, or a finer mesh" if runner.settings.verify == "coarser" else "use a finer mesh"
    if errors["obstacle"]:
        line = f"there is no estimate, since {errors['obstacle']}"
        return [line if "force" in line else f"{line}; {remedy}"]

    figures = errors["figures"]
    pressures = [name for name in figures if name.startswith("pressure ")]
    if len(pressures) > _MAX_LISTED_PRESSURES:
        worst = max(pressures, key=lambda name: np.inf if figures[name]["error"] is None else figures[name]["error"])
        figures = {name: figure for name, figure in figures.items() if name not in pressures}
        figures[f"{worst}, the least certain of {len(pressures):,},"] = errors["figures"][worst]

    lines = []
    for name, figure in figures.items():
        kind = name.partition(" ")[0]
        text = f"{_spell_out(name)} = {figure['value']:.7g}"
        if figure["error"] is None:
            others = " and ".join("none" if value is None else f"{value:.4g}" for value in figure["repeated"])
            lines.append(f"{text}: no estimate, since the other runs gave {others}")
        else:
            is_rounding = figure["error"] < 1e-12 * abs(figure["value"])
            lines.append(f"{text} ± {0 if is_rounding else figure['error']:.2g} {unit_of_kind.get(kind, '')}")

    if runner.problem.annealing.nuclei:
        lines.append("the nuclei keep their radius in these estimates, which so leave out any head start")

    accuracy = f"{100 * errors['accuracy']:g}%"
    if errors["advice"] is None:
        lines.append(
            f"warning: the runs are too far apart for some estimates, so those figures may be far off; {remedy}"
        )
    elif errors["advice"]:
        least_certain = _spell_out(errors["least_certain"])
        lines.append(
            f"errors below {accuracy} would need about {errors['advice']}; the least certain is {least_certain}"
        )
    else:
        proviso = ", apart from one grain more or less" if figures["grains"]["error"] else ""
        lines.append(f"this resolution is enough for errors below {accuracy}{proviso}")
    return lines
