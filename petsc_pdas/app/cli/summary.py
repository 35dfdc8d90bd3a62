"""What a run prints before its first step and after its last. Both are collective."""

import numpy as np

from ...physics.units import Units
from ...post.sharp_measures import SharpMeasures
from ..runner import Runner

_MOST_LISTED, _MOST_RESULTS = 30, 12


def _listed(names: list[str], values: np.ndarray, most: int, unit: str = "") -> str:
    """A few values by name, or a summary of many."""
    if len(values) <= most:
        return ", ".join(f"{name} = {value:.6g} {unit}".rstrip() for name, value in zip(names, values))
    spread = f"from {values.min():.4g} to {values.max():.4g}, mean {values.mean():.4g} {unit}"
    return f"{len(values):,} of them, {spread}".rstrip()


def try_line(row: dict) -> str:
    cost = f", times the tensions {row['cost']:.7g}" if abs(row["cost"] / (row["measure"] or 1) - 1) > 1e-9 else ""
    state = f"{row['iterations']} iterations" + ("" if row["converged"] else ", not converged")
    return f"try {row['try']}: sharp measure {row['measure']:.7g}{cost}, {state}"


def print_start(runner: Runner) -> None:
    settings, space, volumes = runner.settings, runner.flow.state.space, runner.flow.state.volumes
    if space.comm.rank == 0:
        print(
            f"{len(runner.names)} phases on {space.outline.sites:,} nodes in {settings.dim}D, epsilon "
            f"{settings.epsilon:.4g}, method {settings.pdas_method}, {space.comm.size} rank(s)\n"
            + f"  input: {runner.problem.understood}\n" * bool(runner.problem.understood)
            + f"  volumes: {_listed(runner.names, volumes, _MOST_LISTED)}",
            flush=True,
        )


def print_summary(runner: Runner, seconds: float) -> None:
    found, pressures = runner.inspection.sharp_measures(), runner.pressures()
    if runner.comm.rank:
        return
    history, settings, units = runner.history, runner.settings, Units(vars(runner.settings))
    steps = len(history["step"])
    lines = ["Stored the initial state.", *_sharp_lines(found, runner, units)]
    if steps:
        last = {name: values[-1] for name, values in history.items()}
        lines[0] = f"Finished {steps} steps: physical time {last['physical_time']:.6g} {units.time}".rstrip()
        lines[0] += f" (the paper's time {last['time']:.6g})."
        if settings.steady:
            lines[0] = (
                f"Found a local minimum of the energy in {steps} iterations (stationarity "
                f"{last['stationarity']:.1e}).\n"
                "  It need not be the global one, and the iterations have no time axis."
            )
        if len(known := np.flatnonzero(~np.isnan(pressures))):
            names = [runner.names[k] for k in known]
            lines.append(f"  pressures: {_listed(names, pressures[known], _MOST_RESULTS, units.pressure)}")
        # The early iterations of -steady are solved roughly on purpose, so their residuals say nothing of the result.
        residual = f"largest KKT residual {np.max(history['kkt_residual']):.1e}"
        if settings.steady:
            residual = f"stationarity residual {last['stationarity']:.1e}, for -steady_tol {settings.steady_tol:g}"
        lines += [
            f"  diffuse energy {last['energy']:.8g} {units.energy}".rstrip()
            + f", {last['phases_present']} phases present",
            *_method_lines(runner),
            f"  {residual}, largest volume error {np.max(history['mass_error']):.1e}",
        ]
    lines += [f"  this is try {row['try']}, the best of {len(runner.tries)}" for row in runner.tries if row["best"]]
    print("\n".join([*lines, f"  {seconds:.1f} s; results are in {settings.output}"]), flush=True)


def _method_lines(runner: Runner) -> list[str]:
    history, tiles = runner.history, runner.flow.tiles
    lines = [f"  on tiles: {tiles}"] if tiles is not None and tiles.has_stepped else []
    if solves := history["linear_solves"].sum():
        lines.append(f"  {solves} linear solves, at most {history['ksp_its_max'].max()} Krylov iterations each")
    return lines


def _sharp_lines(found: SharpMeasures, runner: Runner, units: Units) -> list[str]:
    dim, names, between = runner.flow.state.space.outline.dim, runner.names, found.grain_boundaries
    lines = [f"  sharp {units.interface_name} {between.sum():.7g} {units.power(dim - 1)}".rstrip()]
    if 1 < np.count_nonzero(between) <= _MOST_RESULTS:
        pairs = [f"{names[i]}:{names[j]}" for i, j in found.pairs[between > 0]]
        lines[0] += f" ({_listed(pairs, between[between > 0], _MOST_RESULTS)})"
    if found.fixed.any():
        lines.append(f"  contact with fixed phases {found.contacts.sum():.7g} {units.power(dim - 1)}".rstrip())
    if grains := len(found.phase):
        radius = f"{found.radius(dim).mean():.4g} {units.power(1)}".rstrip()
        lines.append(
            f"  {grains:,} grains, with a mean radius of {radius} and {found.neighbours.mean():.2f} neighbours"
        )
    return lines
