"""Write the report of a run folder: its pictures, tables and surfaces.

Matplotlib and Pillow are imported inside the functions that draw, so that only rank 0 loads them.
"""

from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, notify, remark
from ..io.export.write import export
from ..io.run_folder.csv_files import write_metallography, write_tables
from ..io.run_folder.files import open_atomically
from ..io.run_folder.ownership import MARK, frame_report_name, may_write, remove_other_figures
from ..io.run_folder.record import Record, open_run
from ..io.run_folder.surfaces import write_interfaces, write_stl
from ..options import Options
from ..physics.boundaries import Boundaries
from ..post.rendering import Scene, render_scene
from ..post.view import View
from .survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ANIMATION_FRAMES = 100
_ANIMATION_PIXELS = 400
_MILLISECONDS_PER_FRAME = 150

# ``-plot`` takes these from the run, unless they are given again.
_KEPT_OPTIONS = ("metallography", "figure_format", "figure_dpi")

# These put the mark of a run's own files into a figure. Without a date, the same figure gives the same file.
_SAVE_OPTIONS: dict[str, dict] = {
    "png": {"metadata": {"Software": MARK}, "pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Creator": MARK, "Date": None}},
    "pdf": {"metadata": {"Creator": MARK, "CreationDate": None}},
}
_TRUETYPE = 42  # Many journals refuse Matplotlib's default for PDF, which is fonts of type 3.


def redraw(folder: Path, options: Options, step: int | None = None) -> None:
    """Write the report of an existing run again, and any export, for ``-plot``. It runs in one process.

    With a ``step``, they are of the run as it was at that frame, and the report goes into a subfolder.
    """
    if options.get("verify"):
        raise InputError(f"-plot repeats no run, so it cannot verify one: use -restart {folder} -verify")
    run = open_run(folder)
    options = {name: run.options.get(name) for name in _KEPT_OPTIONS} | options
    if options.get("stl") and run.options["dim"] != 3:
        raise InputError(f"-stl needs a 3D run, and {folder} is {run.options['dim']}D")

    target = folder
    if step is not None:
        run = run.at(step)
        target = folder / frame_report_name(step)
        if target.is_file():
            raise InputError(f"the report of step {step} needs the folder {target}, which is a file: move it away")

    if "export" in options:
        files = export(Path(options["export"]), run.microstructure(), options.get("overwrite", False))
        remark(f"exported {', '.join(map(str, files))}")
        if step is None and run.status not in ("finished", "local minimum"):
            notify(f"{folder} has the status '{run.status}': the export has its last checkpoint, and not its end")

    target.mkdir(exist_ok=True)
    scene = _write_surfaces(target, run.view(), run.names, run.boundaries, len(run.measures.phase), options)
    _write_figures_and_tables(target, run, scene, options)
    if step is not None:
        remark(f"the pictures and tables of step {step} are in {target}")


def write_report(
    folder: Path, last_view: View, names: list[str], boundaries: Boundaries, n_grains: int, options: Options
) -> None:
    """Write the report of a run that has just ended, whose last state is ``last_view``, with ``n_grains`` grains.

    It is collective on the view's team.
    """
    last_scene = _write_surfaces(folder, last_view, names, boundaries, n_grains, options)
    team = last_view.team
    del last_view  # The view is as large as the mesh, and the rest needs only the scene.

    def write_on_root(_: object) -> None:
        remove_other_figures(folder, _write_figures_and_tables(folder, Record(folder), last_scene, options))

    team.stream([], write_on_root)


def _write_surfaces(
    folder: Path, view: View, names: list[str], boundaries: Boundaries, n_grains: int, options: Options
) -> Scene:
    """Write the interfaces and any closed surfaces, and return the state's scene. It is collective."""
    write_interfaces(view, boundaries, folder)
    if options.get("stl"):
        write_stl(view, names, folder)
    return render_scene(view, n_grains, dpi=options.get("figure_dpi"))


def _write_figures_and_tables(folder: Path, record: Record, last_scene: Scene, options: Options) -> list[Path]:
    """Write all that needs only the last state's scene and what the run has stored.

    Return the paths of the figures and of any metallography.csv.
    """
    survey = Survey(record, with_shapes=bool(options.get("metallography")))
    suffix = options.get("figure_format") or "png"
    paths = []
    for name in survey.list_figures():
        paths.append(folder / f"{name}.{suffix}")
        _save_figure(survey.plot(name, lambda: last_scene), paths[-1], options.get("figure_dpi"))

    write_tables(record, survey.frame_measures, survey.last_measures, folder)
    if survey.with_shapes:
        write_metallography(record, survey.metallography, folder)
        paths.append(folder / "metallography.csv")
        if record.length_unit is None:
            notify(
                "the run has no ASTM grain size, which needs lengths with a unit: from SI options, or from its input"
            )

    if options.get("animate") and may_write(folder / "animation.gif"):
        _write_animation(folder / "animation.gif", survey)
    return paths


def _write_animation(path: Path, survey: Survey) -> None:
    """Write a GIF of the frames, or of an even selection if there are too many."""
    from PIL import Image

    frame_measures = survey.frame_measures
    positions = np.linspace(0, len(frame_measures) - 1, _MAX_ANIMATION_FRAMES)
    images = []
    for index in np.unique(positions.round().astype(int)):
        step = survey.record.frame_steps[index]
        frame_scene = render_scene(survey.run.view(step), len(frame_measures[index].phase), _ANIMATION_PIXELS)
        canvas = survey.plot_state(frame_scene, step).canvas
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


def _save_figure(figure: "Figure", path: Path, dpi: int | None) -> None:
    """Save the figure in the format that the suffix names, unless it would replace a file of the user's."""
    from matplotlib import rc_context

    suffix = path.suffix[1:]
    if may_write(path):
        with open_atomically(path) as file, rc_context({"pdf.fonttype": _TRUETYPE, "svg.hashsalt": MARK}):
            figure.savefig(file, format=suffix, dpi=dpi or "figure", **deepcopy(_SAVE_OPTIONS[suffix]))
