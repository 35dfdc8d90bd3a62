"""Tell the user about a run, before its first step and after its last.

This text is for people, and may change. Programs read run.json and the tables.
"""

from pathlib import Path

import numpy as np

from ...io.run_folder.ownership import DATA_FILES, find_report_files
from ...physics.units import Units
from ...post.results import equivalent_times, fit_avrami_law
from ...post.sharp_measures import SharpMeasures
from ..runner import Runner
from .trust import describe_accuracy, describe_errors

# Up to so many values are listed one by one. Phases with real names, and not just numbers, get the longer list.
_MAX_LISTED_NAMES = 30
_MAX_LISTED_VALUES = 12

_FIGURES = ("phases", "boundaries", "statistics", "metallography", "pole_figures")
_FILES_BY_KIND = {
    "pictures": (*(f"{name}.{suffix}" for name in _FIGURES for suffix in ("png", "svg", "pdf")), "animation.gif"),
    "tables": ("history.csv", "grains.csv", "phases.csv", "boundaries.csv", "metallography.csv", "tries.csv"),
    "for ParaView": ("fields.xdmf", "interfaces.xdmf"),
}


def _format_values(names: list[str], values: np.ndarray, max_listed: int, unit: str = "") -> str:
    """Return a few values by name, or the range and the mean of many."""
    if len(values) <= max_listed:
        return ", ".join(f"{name} = {value:.6g} {unit}".rstrip() for name, value in zip(names, values))
    statistics = f"from {values.min():.4g} to {values.max():.4g}, mean {values.mean():.4g} {unit}"
    return f"{len(values):,} of them, {statistics}".rstrip()


def _print_section(heading: str, lines: list[str]) -> None:
    indented_lines = [f"  {line}".rstrip() for line in lines]
    print(heading.rstrip(), *indented_lines, sep="\n", flush=True)


def format_try(row: dict) -> str:
    """Return the line that reports one of the ``-tries``."""
    text = f"try {row['try']}: sharp measure {row['measure']:.7g}"
    mean_tension = row["cost"] / (row["measure"] or 1)
    if abs(mean_tension - 1) > 1e-9:
        text += f", times the tensions {row['cost']:.7g}"

    text += f", {row['iterations']} iterations"
    if not row["converged"]:
        text += ", not converged"
    return text


def print_start(runner: Runner) -> None:
    """Print the problem as it was understood. It is collective."""
    volumes = runner.flow.state.volumes  # All ranks take part in this sum.
    if runner.comm.rank != 0:
        return

    names = runner.names
    max_listed = _MAX_LISTED_VALUES if all(name.isdecimal() for name in names) else _MAX_LISTED_NAMES
    lines = []
    if runner.problem.input_summary:
        lines.append(f"input: {runner.problem.input_summary}")
    lines.append(f"volumes: {_format_values(names, volumes, max_listed)}")
    lines.append(f"those are shares of the domain; {_describe_conservation(runner)}")
    lines += _describe_annealing(runner)

    outline = runner.flow.state.space.outline
    units = Units(vars(runner.settings))
    size = f"{len(names):,} phases on {outline.sites:,} nodes in {outline.dim}D"
    if runner.adapter is not None:
        lines.append(_describe_adaptation(runner))
    _print_section(f"{size}, epsilon {runner.flow.model.epsilon:.4g} {units.length_power(1)}", lines)


def _describe_adaptation(runner: Runner) -> str:
    roots = runner.problem.roots
    assert roots is not None
    text = f"the mesh adapts: {roots.mesh.cell_count:,} coarse cells are refined down to level {roots.levels.max()}"
    if runner.flow.model.epsilon != runner.settings.epsilon:
        text += f", and epsilon is halved until it is {runner.settings.epsilon:.4g}"
    return text


def _describe_conservation(runner: Runner) -> str:
    """Return a clause that says which volumes are conserved."""
    constraints = runner.flow.model.constraints
    conserved = constraints.conserved
    if not conserved.any():
        return "they are free to change"

    which = "all" if np.all(conserved | constraints.fixed) else f"{np.count_nonzero(conserved)} of them"
    if runner.settings.volumes is None or constraints.volume_error(runner.flow.state.volumes) < 1e-9:
        return f"{which} are kept"
    return f"{which} are brought to -volumes, and then kept"


def _describe_annealing(runner: Runner) -> list[str]:
    """Return a line each for the temperature, the stored energy and the nuclei, as far as the run has them."""
    mobility = runner.settings.boundary_mobility
    annealing = runner.problem.annealing
    lines = []

    if annealing.schedule is not None and mobility is not None:
        times, kelvin = annealing.schedule.T
        if np.ptp(kelvin):
            temperature = f"{kelvin.min():.5g} K to {kelvin.max():.5g} K over {times[-1]:.6g} s; at the peak,"
        else:
            temperature = f"{kelvin[0]:.5g} K;"
        peak_mobility = mobility * runner.flow.model.clock.peak_factor
        if annealing.has_temperature_field:
            period = f" in the first {times[-1]:.6g} s" if times[-1] else ""
            temperature = f"a field of up to {kelvin.max():.5g} K{period}; at that peak,"
        lines.append(f"temperature: {temperature} the mobility is {peak_mobility:.3g} m⁴/(J·s)")

    if annealing.stored_energy is not None:
        energies = annealing.stored_energy[annealing.stored_energy > 0]
        if len(energies):
            lower_end = f"{energies.min():.4g} to " if np.ptp(energies) else ""
            lines.append(f"stored energy: {lower_end}{energies.max():.4g} J/m³, in {len(energies):,} grains")

    if annealing.nuclei:
        n_placed = runner.flow.progress.nuclei
        line = f"nuclei: {n_placed:,} of radius {annealing.nucleus_radius:.3g} m"
        if annealing.nuclei > n_placed:
            line += f", and phases for {annealing.nuclei - n_placed:,} more"
        lines.append(line)
    return lines


def print_summary(runner: Runner, seconds: float, with_counts: bool) -> None:
    """Print the result, how far to trust it, and where the files are. It is collective."""
    measures = runner.inspection.measure()
    pressures = runner.compute_pressures()
    if runner.comm.rank != 0:
        return

    units = Units(vars(runner.settings))
    _print_section(_describe_ending(runner, units), _describe_result(runner, measures, pressures, units))
    if runner.flow.progress.steps:
        _print_section("How far to trust it:", describe_accuracy(runner, measures))
        if runner.errors is not None:
            _print_section(f"The errors, from two {runner.settings.verify} runs:", describe_errors(runner, units))
        if with_counts:
            _print_section("The solver's work:", _describe_work(runner))

    folder = Path(str(runner.settings.output))
    _print_section(f"After {seconds:.1f} s, the results are in {folder}", _describe_files(runner, folder))


def _describe_ending(runner: Runner, units: Units) -> str:
    progress = runner.flow.progress
    if not progress.steps:
        return "Stored the initial state."
    if runner.settings.steady:
        return f"Found a local minimum of the energy in {progress.steps} iterations."
    return f"Finished {progress.steps} steps: physical time {progress.physical_time:.6g} {units.time}"


def _describe_result(runner: Runner, measures: SharpMeasures, pressures: np.ndarray, units: Units) -> list[str]:
    """Return the lines on the last state's interfaces, grains, pressures and energy."""
    dim = runner.flow.state.space.outline.dim
    names = runner.names
    sizes = measures.grain_boundaries

    line = f"sharp {units.interface_name} {sizes.sum():.7g} {units.length_power(dim - 1)}".rstrip()
    if 1 < np.count_nonzero(sizes) <= _MAX_LISTED_VALUES:
        pair_names = [f"{names[first]}:{names[second]}" for first, second in measures.pairs[sizes > 0]]
        line += f" ({_format_values(pair_names, sizes[sizes > 0], _MAX_LISTED_VALUES)})"
    lines = [line]
    if measures.fixed.any():
        lines.append(f"contact with fixed phases {measures.contacts.sum():.7g} {units.length_power(dim - 1)}")

    n_grains = len(measures.phase)
    if n_grains:
        radius = f"{measures.radius(dim).mean():.4g} {units.length_power(1)}".rstrip()
        neighbours = measures.neighbours.mean()
        lines.append(f"{n_grains:,} grains, with a mean radius of {radius} and {neighbours:.2f} neighbours")

    with_pressure = np.flatnonzero(~np.isnan(pressures))
    if len(with_pressure):
        their_names = [names[phase] for phase in with_pressure]
        values = _format_values(their_names, pressures[with_pressure], _MAX_LISTED_VALUES, units.pressure)
        lines.append(f"pressures: {values}")

    if runner.flow.progress.steps:
        if runner.problem.annealing.stored_energy is not None:
            lines.append(_describe_recrystallisation(runner))
        lines.append(f"diffuse energy {runner.history['energy'][-1]:.8g} {units.energy}")
    return lines


def _describe_recrystallisation(runner: Runner) -> str:
    history = runner.history
    fractions = history["recrystallised_fraction"]
    times = equivalent_times(history["physical_time"], runner.problem.annealing, vars(runner.settings))
    law = fit_avrami_law(times, fractions)
    n_nuclei = runner.flow.progress.nuclei

    line = f"recrystallised fraction {fractions[-1]:.4f}"
    if n_nuclei:
        line += f", from {n_nuclei:,} nuclei"
    if law:
        line += f"; Avrami's exponent {law.exponent:.2f}"
    return line


def _describe_work(runner: Runner) -> list[str]:
    """Return the solver's counts, for ``-pdas_monitor``."""
    history = runner.history
    n_active_sets = history["pdas_its"].sum()
    lines = [f"method {runner.settings.pdas_method}, {runner.comm.size} rank(s), {n_active_sets} active sets"]
    lines += runner.flow.solver.engines_used()

    n_solves = history["linear_solves"].sum()
    if n_solves:
        lines.append(f"{n_solves} linear solves, at most {history['ksp_its_max'].max()} Krylov iterations each")
    if not runner.settings.steady:
        lines.append(f"the paper's time, which sums the steps tau: {history['time'][-1]:.6g}")
    return lines


def _describe_files(runner: Runner, folder: Path) -> list[str]:
    """Return a line for each kind of file that the run has written."""
    own_files = {*DATA_FILES, *(path.name for path in find_report_files(folder))}
    lines = []
    for kind, names in _FILES_BY_KIND.items():
        present = [name for name in names if name in own_files]
        if present:
            lines.append(f"{kind}: {', '.join(present)}")

    if runner.exporter.files:
        lines.append(f"exported: {', '.join(map(str, runner.exporter.files))}")
    return lines
