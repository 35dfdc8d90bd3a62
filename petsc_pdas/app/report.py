"""Write the report of a run folder: its pictures, tables and surfaces.

Matplotlib and Pillow are imported inside the functions that draw, so that only rank 0 loads them.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, notify, remark
from ..io.export.write import export
from ..io.run_folder.csv_files import write_tables
from ..io.run_folder.files import open_atomically
from ..io.run_folder.ownership import MARK, may_write
from ..io.run_folder.record import Record, StoredRun, open_run
from ..io.run_folder.surfaces import write_interfaces, write_stl
from ..options import Options
from ..post.rendering import Scene, render_scene
from ..post.sharp_measures import SharpMeasures, compute_sharp_measures
from ..post.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ANIMATION_FRAMES = 100
_ANIMATION_PIXELS = 400
_MILLISECONDS_PER_FRAME = 150


def redraw(folder: Path, options: Options) -> None:
    """Write the report of an existing run again, and any export, for ``-plot``. It runs in one process."""
    if options.get("verify"):
        raise InputError(f"-plot repeats no run, so it cannot verify one: use -restart {folder} -verify")
    run = open_run(folder)
    animate = options.get("animate", False)
    stl = options.get("stl", False)
    if stl and run.options["dim"] != 3:
        raise InputError(f"-stl needs a 3D run, and {folder} is {run.options['dim']}D")

    if "export" in options:
        files = export(Path(options["export"]), run.microstructure(), options.get("overwrite", False))
        remark(f"exported {', '.join(map(str, files))}")
        if run.status not in ("finished", "local minimum"):
            notify(f"{folder} has the status '{run.status}': the export has its last checkpoint, and not its end")

    write_report(folder, run.view(), run.names, len(run.measures.phase), animate, stl)


def write_report(folder: Path, last_view: View, names: list[str], n_grains: int, animate: bool, stl: bool) -> None:
    """Write the report of a run whose last state is ``last_view``, with ``n_grains`` grains.

    It is collective on the view's team.
    """
    write_interfaces(last_view, folder)
    if stl:
        write_stl(last_view, names, folder)

    last_scene = render_scene(last_view, n_grains)
    team = last_view.team
    del last_view  # The view is as large as the mesh, and the rest needs only the scene.
    team.stream([], lambda _: _write_figures_and_tables(folder, last_scene, animate))


def _write_figures_and_tables(folder: Path, last_scene: Scene, animate: bool) -> None:
    """Write, on rank 0, all that needs only the last state's scene and what the folder holds."""
    from ..post.figures import histories
    from ..post.figures.phases import plot_state

    record = Record(folder)
    load_run = cache(lambda: StoredRun(folder))  # It reads the whole mesh, so it is called only if need be.

    arguments = (last_scene, record.names, record.boundaries, record.options, record.history_row())
    _save_png(plot_state(*arguments), folder / "phases.png")
    if record.boundaries.orientations is not None and last_scene.panels:
        _save_png(plot_state(*arguments, by_misorientation=True), folder / "boundaries.png")
    _save_png(histories.plot_iterations(record), folder / "iterations.png")

    frame_measures = [
        record.read_measures(step) or compute_sharp_measures(load_run().view(step)) for step in record.frame_steps
    ]
    last_step_has_frame = record.frame_steps[-1] == len(record.history["step"])
    last_measures = frame_measures[-1] if last_step_has_frame else load_run().measures
    write_tables(record, frame_measures, last_measures, folder)
    _save_png(histories.plot_statistics(record, frame_measures), folder / "statistics.png")

    if animate and may_write(folder / "animation.gif"):
        _write_animation(folder / "animation.gif", record, load_run, frame_measures)


def _write_animation(
    path: Path, record: Record, load_run: Callable[[], StoredRun], frame_measures: list[SharpMeasures]
) -> None:
    """Write a GIF of the frames, or of an even selection if there are too many."""
    from PIL import Image

    from ..post.figures.phases import plot_state

    positions = np.linspace(0, len(frame_measures) - 1, _MAX_ANIMATION_FRAMES)
    images = []
    for index in np.unique(positions.round().astype(int)):
        step = record.frame_steps[index]
        frame_scene = render_scene(load_run().view(step), len(frame_measures[index].phase), _ANIMATION_PIXELS)
        canvas = plot_state(
            frame_scene, record.names, record.boundaries, record.options, record.history_row(step)
        ).canvas
        canvas.draw()
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))

    with open_atomically(path) as file:
        images[0].save(
            file,
            format="GIF",
            save_all=True,
            append_images=images[1:],
            duration=_MILLISECONDS_PER_FRAME,
            loop=0,
            comment=MARK,
        )


def _save_png(figure: "Figure", path: Path) -> None:
    """Save the figure with the mark of a run's own files, unless it would replace a file of the user's."""
    if may_write(path):
        with open_atomically(path) as file:
            figure.savefig(
                file, format="png", metadata={"Software": MARK}, dpi="figure", pil_kwargs={"compress_level": 3}
            )
