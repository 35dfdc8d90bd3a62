"""The pictures and statistics of a run folder, made from its frames and history."""

import csv
import io
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..mesh.mesh import components
from ..rows import dominant
from ..solver.model import squared_tensions
from ..storage.files import atomic, write_text
from ..storage.run import Run, load
from .pictures import MAX_LEGEND, Painter, literal, palette

_MAX_ANIMATION_FRAMES = 100


def write_report(folder: Path, animate: bool) -> None:
    run = load(folder)
    painter, steps = Painter(run._mesh, run.names), len(run.history["step"])
    _save(painter.figure(run.sparse_u, _title(run, steps)), folder / "phases.png")
    _save(_iterations(run), folder / "iterations.png")

    statistics = [_statistics(run, run.frame(step)) for step in run.frame_steps]
    volumes, grains, _ = map(np.array, zip(*statistics))
    write_text(folder / "phases.csv", _table(run, statistics))
    _save(_evolution(run, volumes, grains), folder / "statistics.png")
    if animate:
        chosen = np.unique(np.linspace(0, len(run.frame_steps) - 1, _MAX_ANIMATION_FRAMES).round().astype(int))
        first, *rest = (
            _image(painter.figure(run.frame(run.frame_steps[k]), _title(run, run.frame_steps[k]))) for k in chosen
        )
        with atomic(folder / "animation.gif") as file:
            first.save(file, format="GIF", save_all=True, append_images=rest, duration=150, loop=0)


def _save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=120)


def _image(figure: Figure) -> Image.Image:
    figure.set_dpi(80)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def _title(run: Run, step: int) -> str:
    if not step:
        return "initial state"
    row = {name: values[step - 1] for name, values in run.history.items()}
    if not run.options["steady"]:
        return f"step {step}, time {row['time']:.4g}, physical time {row['physical_time']:.4g}"
    found = row["stationarity"] <= run.options["steady_tol"]
    return f"local minimum, energy {row['energy']:.5g}" if found else f"iteration {step}, not converged"


def _statistics(run: Run, u: sp.csr_matrix) -> tuple[np.ndarray, ...]:
    """Each phase's volume, its number of grains (connected regions in which it leads) and its interface size."""
    mesh, matrix = run._mesh, run._interaction
    overlap = (u.T @ u.multiply(mesh.lumped_mass[:, None])).tocoo()
    tension = overlap.row != overlap.col
    if matrix is not None:
        tension = np.sqrt(np.maximum(squared_tensions(matrix), 0))[overlap.row, overlap.col]
    interfaces = 8 / (np.pi * run.options["epsilon"]) * np.bincount(overlap.row, overlap.data * tension, u.shape[1])
    label = dominant(u)[0][mesh.site_node]
    first, second = mesh.edges
    inside = label[first] == label[second]
    grains, grain = components(len(label), first[inside], second[inside])
    phase = np.zeros(grains, dtype=int)
    phase[grain] = label
    return u.T @ mesh.lumped_mass, np.bincount(phase, minlength=u.shape[1]), interfaces


def _table(run: Run, statistics: list[tuple[np.ndarray, ...]]) -> str:
    # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
    names = ["'" + name if name[0] in "=+-@\t\r" else name for name in run.names]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["step", "time", "physical_time", "phase", "name", "volume", "grains", "interface"])
    for (step, *times), columns in zip(run._frames, statistics):
        clocks = [np.nan] * 2 if run.options["steady"] else times
        writer.writerows(
            [step, *clocks, k, *rest] for k, rest in enumerate(zip(names, *(column.tolist() for column in columns)))
        )
    return text.getvalue()


def _iterations(run: Run) -> Figure:
    """The paper's plot: Krylov iterations, the interface's share of the nodes, and τ."""
    history, steady = run.history, run.options["steady"]
    figure = Figure(figsize=(6.5, 6.5), layout="constrained")
    krylov, share, last = figure.subplots(3, 1, sharex=True)
    x = history["step" if steady else "time"]
    krylov.plot(x, history["ksp_its_max"], label="most")
    krylov.plot(x, history["ksp_its_mean"], label="mean")
    krylov.set(ylabel="Krylov iterations per solve", ylim=(0, None))
    krylov.legend(frameon=False)
    share.plot(x, 100 * history["interface_fraction"])
    share.set(ylabel="interface nodes (%)", ylim=(0, None))
    y = history["stationarity" if steady else "dt"]
    last.plot(x, y)
    last.set(xlabel="iteration" if steady else "time (sum of τ)", ylabel="stationarity" if steady else "τ")
    if np.any(y > 0):
        last.set(yscale="log", xscale="linear" if steady or x[-1] < 100 * x[0] else "log")
    return figure


def _evolution(run: Run, volumes: np.ndarray, grains: np.ndarray) -> Figure:
    history, steady = run.history, run.options["steady"]
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    (energy, size), (volume, count) = figure.subplots(2, 2, sharex=True)
    x, frames = (
        history["step" if steady else "physical_time"],
        [frame[0 if steady else 2] for frame in run._frames],
    )
    energy.plot(x, history["energy"])
    energy.set(ylabel="energy")
    size.plot(x, history["interface_measure"])
    size.set(ylabel=("number of interfaces", "interface length", "interface area")[run._mesh.dim - 1])
    volume.set_prop_cycle(color=palette(len(run.names)))
    lines = volume.plot(frames, volumes[:, :1000])
    if len(run.names) <= MAX_LEGEND:
        volume.legend(lines, [" " + literal(name) for name in run.names], frameon=False, fontsize="small", ncols=3)
    label = "iteration" if steady else "physical time"
    volume.set(xlabel=label, ylabel="volume of each phase", ylim=(0, 1.3 * volumes.max()))
    volume.locator_params(axis="x", nbins=4)
    totals = grains.sum(axis=1)
    count.plot(frames, totals, marker=".")
    count.set(xlabel=label, ylabel="grains", yscale="log" if totals.max() > 30 * totals.min() else "linear")
    return figure
