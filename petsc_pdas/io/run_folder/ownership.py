"""Tell which files in a folder a run wrote. Only those are ever replaced or removed.

A run's data is known by its names, in a folder whose ``run.json`` is a run's. The pictures and tables have names that
users choose too, and not every release or run writes each of them. So they are known by their content.
"""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from ...errors import notify
from .files import CHECKPOINT_PARTS, adapted_mesh_name
from .logs import FRAME_LOG, HISTORY_LOG

MARK = "petsc_pdas"  # A run puts this into the metadata of a picture, and at the start of an STL file.

# These are removed in this order. The checkpoint comes first and the description last, so a folder that is half cleared
# is still known as a run's.
DATA_FILES = (
    "checkpoint.h5",
    CHECKPOINT_PARTS,
    "mesh.h5",
    "frames",
    "fields.xdmf",
    HISTORY_LOG,
    "history.csv",
    "run.json",
)

_COMMON_COLUMNS = rb"step,time,physical_time,phase,name,volume,"
_OPTIONAL_GRAIN_COLUMNS = rb"(,contact,on_wall)?((,phi1,Phi,phi2)?,aspect_ratio)?"

FIGURES = ("phases", "boundaries", "statistics", "iterations", "metallography", "pole_figures")
# These are the starts of the files as Matplotlib writes them. A PDF file has its mark near the end.
_FIGURE_SIGNATURES = {
    "png": rb"\x89PNG.*Software\0" + MARK.encode(),
    "svg": rb"<\?xml[^>]*>\s*<!DOCTYPE svg.*<dc:creator>\s*<cc:Agent>\s*<dc:title>" + MARK.encode(),
    "pdf": rb"%PDF-1\.\d\n%\xac\xdc \xab\xba\n",
}
_PDF_MARK = f"/Creator ({MARK})".encode()

# Each of these files is a run's if its start matches the pattern.
_SIGNATURES = {
    **{f"{name}.{suffix}": signature for name in FIGURES for suffix, signature in _FIGURE_SIGNATURES.items()},
    "animation.gif": rb"GIF89a.*!\xfe." + MARK.encode(),
    "phases.csv": _COMMON_COLUMNS + rb"grains,interface(,grain_boundary,contact)?\r?\n",
    "grains.csv": _COMMON_COLUMNS + rb"radius,x(,y)?(,z)?,neighbours" + _OPTIONAL_GRAIN_COLUMNS + rb"\r?\n",
    "metallography.csv": rb"step,time,physical_time,astm_grain_size,aspect_ratio(,low_angle,high_angle)?(,sigma\w+)*\n",
    "boundaries.csv": rb"phase_a,phase_b,name_a,name_b,size,tension,mobility(,misorientation)?(,sigma3)?\n",
    "tries.csv": rb"try,measure,cost,iterations,converged,best\r?\n",
    "interfaces.xdmf": rb'<Xdmf Version="3.0">\s*<Domain>\s*<Grid Name="interfaces".*interfaces.h5:/cells',
    "interfaces.h5": rb"\x89HDF.*format_version",
}
_DATA_SIGNATURES = {
    # Format 1 has neither of the logs, so a user may have taken their names. A log is empty, or starts with a step.
    HISTORY_LOG: rb"\0{6}\xf0\x3f|\Z",  # step 1
    FRAME_LOG: rb"\0{8}|\Z",  # step 0
    "run.json": rb'\{.*"format_version": \d+,.*"versions": \{\s*"petsc_pdas"',
}
RESERVED_NAMES = frozenset((*DATA_FILES, *_SIGNATURES, "stl"))

# These match the paths of the files that a run writes in subfolders. A file that is being written has a hidden name.
_FRAME_PATTERN = r"frames/\d{6,}(/\d+)?\.h5"
_MESH_PATTERN = r"frames/mesh-\d{6,}(/\d+)?\.h5"
_SUBFOLDER_PATTERN = rf"{_FRAME_PATTERN}|{_MESH_PATTERN}|{FRAME_LOG}|{CHECKPOINT_PARTS}/[0-9a-f]{{12}}/\d+\.h5"

_HEAD_SIZE = 8192  # A signature is sought in this many bytes.
_TAIL_SIZE = 2**18  # The mark of a PDF file is sought in this many.

# These describe the pictures of the releases that did not mark them.
_UNMARKED_PLOT_SIZES = {(780, 540), (780, 780), (1080, 780), (1560, 792), (1560, 1164)}  # in pixels
_UNMARKED_DPI = 120
_UNMARKED_PICTURES = ("phases.png", "boundaries.png", "statistics.png", "iterations.png", "animation.gif")
_UNMARKED_GIF = rb"GIF89a.*NETSCAPE2\.0\x03\x01\0\0\0.*!\xf9\x04.\x0f\0"  # It loops, with frames of 0.15 s.
# The groups are the width, the height and the pixels per metre.
_MATPLOTLIB_PNG = rb"\x89PNG.{8}IHDR(.{4})(.{4}).*?Software\0Matplotlib.*?pHYs(.{4})"
_METRES_PER_INCH = 0.0254


def _match_start(path: Path, pattern: bytes) -> re.Match | None:
    """Match the pattern against the start of the file. A file that cannot be read matches nothing."""
    with suppress(OSError), open(path, "rb") as file:
        return re.match(pattern, file.read(_HEAD_SIZE), re.DOTALL)
    return None


def was_written_by_a_run(path: Path) -> bool:
    """Return whether this picture, table or surface exists and is a run's."""
    signature = MARK.encode() if path.suffix == ".stl" else _SIGNATURES[path.name]
    if _match_start(path, signature):
        return path.suffix != ".pdf" or _PDF_MARK in _read_tail(path)
    return path.name in _UNMARKED_PICTURES and path.exists() and _is_unmarked_picture(path)


def _read_tail(path: Path) -> bytes:
    with open(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _TAIL_SIZE, 0))
        return file.read()


def _is_unmarked_picture(path: Path) -> bool:
    """Return whether a picture without the mark is a run's all the same.

    Releases up to 1.2.0 did not mark their pictures. In a run that one of them began, they are known by their form.
    """
    try:
        run = json.loads(path.with_name("run.json").read_bytes())
        if run.get("marks_pictures"):
            return False
        if path.name == "boundaries.png" and not run["options"].get("crystal"):
            return False
        n_phases = len(run["names"])
    except (OSError, ValueError, KeyError, AttributeError):
        return False

    if path.suffix == ".gif":
        return bool(_match_start(path, _UNMARKED_GIF))
    return _is_unmarked_png(path, n_phases)


def _is_unmarked_png(path: Path, n_phases: int) -> bool:
    """Return whether Matplotlib drew the picture at a size and a resolution that those releases used."""
    header = _match_start(path, _MATPLOTLIB_PNG)
    if header is None:
        return False

    width, height, pixels_per_metre = (int.from_bytes(number, "big") for number in header.groups())
    dpi = round(pixels_per_metre * _METRES_PER_INCH, 1)
    if path.name in ("iterations.png", "statistics.png"):
        return dpi == _UNMARKED_DPI and (width, height) in _UNMARKED_PLOT_SIZES

    has_default_width = round(width / dpi, 2) == 6.4  # This is Matplotlib's default, in inches.
    max_dpi = 600 if n_phases > 100 else _UNMARKED_DPI  # A state with many grains was drawn more finely.
    return _UNMARKED_DPI <= dpi <= max_dpi and 3.39 < height / dpi < 6.01 and not has_default_width


def has_run_description(folder: Path) -> bool:
    """Return whether the folder has a run.json that a run wrote."""
    return bool(_match_start(folder / "run.json", _DATA_SIGNATURES["run.json"]))


def find_foreign_log(folder: Path) -> Path | None:
    """Return a file that has the name of a run's log but is not one, or None if there is no such file."""
    for name in (HISTORY_LOG, FRAME_LOG):
        path = folder / name
        if path.exists() and not _match_start(path, _DATA_SIGNATURES[name]):
            return path
    return None


def find_report_files(folder: Path) -> list[Path]:
    """List the pictures, tables and surfaces in the folder that a run wrote."""
    paths = [*(folder / name for name in _SIGNATURES), *folder.glob("stl/*.stl")]
    return [path for path in paths if was_written_by_a_run(path)]


def frame_report_name(step: int) -> str:
    """Return the name of the subfolder for the report of a step's frame."""
    return f"step-{step:06d}"


def _find_frame_report_files(folder: Path) -> list[Path]:
    """List what ``-frame`` has written in subfolders, and whatever it has left unfinished there."""
    found = []
    for subfolder in folder.glob("step-*"):
        if re.fullmatch(r"step-\d{6,}", subfolder.name) and not subfolder.is_symlink():
            unfinished = [subfolder / f".{name}.partial" for name in _SIGNATURES]
            found += find_report_files(subfolder) + [path for path in unfinished if path.is_file()]
    return found


def may_write(path: Path) -> bool:
    """Return whether a picture, table or surface may go to this path. If it may not, warn."""
    if path.parent.is_file():  # A file has the name of the folder for the surfaces.
        path = path.parent
    elif not path.exists() or was_written_by_a_run(path):
        return True
    notify(f"{path} is not a run's file, so it is kept, and this run's is left out. Rename it, and use -plot for that")
    return False


def _find_files(folder: Path, pattern: str) -> list[Path]:
    """List the files whose paths within the folder match, and any unfinished copies of such files."""
    candidates = [*folder.glob("*"), *folder.glob("frames/**/*"), *folder.glob(f"{CHECKPOINT_PARTS}/*/*")]
    found = []
    for path in candidates:
        finished = path.with_name(re.sub(r"^\.(.+)\.partial$", r"\1", path.name))
        if re.fullmatch(pattern, finished.relative_to(folder).as_posix()) and not path.is_dir():
            found.append(path)
    return found


def _remove_files(folder: Path, files: list[Path]) -> None:
    """Remove the files, and then those of their subfolders that are empty."""
    for path in files:
        path.unlink(missing_ok=True)

    subfolders = {path.parent for path in files} - {folder}
    for subfolder in sorted(subfolders, reverse=True):  # A folder comes after those inside it.
        with suppress(OSError):
            subfolder.rmdir()


def remove_surfaces(folder: Path) -> None:
    """Remove the STL files that a run wrote."""
    _remove_files(folder, [path for path in find_report_files(folder) if path.suffix == ".stl"])


def remove_other_figures(folder: Path, kept: list[Path]) -> None:
    """Remove a run's figures and its metallography.csv, except for these. The others show an earlier state."""
    others = set(find_report_files(folder)) - set(kept)
    stale = [path for path in others if path.suffix[1:] in _FIGURE_SIGNATURES or path.name == "metallography.csv"]
    _remove_files(folder, stale)


def remove_other_frames(folder: Path, steps: list[int]) -> None:
    """Remove all frames but those of these steps, and whatever a killed run has left unfinished."""
    kept_names = {f"{step:06d}" for step in steps}
    frame_files = _find_files(folder, _FRAME_PATTERN)
    stale = [path for path in frame_files if path.stem not in kept_names and path.parent.name not in kept_names]

    any_file_pattern = "|".join([_SUBFOLDER_PATTERN, *map(re.escape, RESERVED_NAMES)])
    unfinished = [path for path in _find_files(folder, any_file_pattern) if path.suffix == ".partial"]
    _remove_files(folder, stale + unfinished)


def remove_other_meshes(folder: Path, numbers: set[int]) -> None:
    """Remove all adapted meshes but those with these numbers."""
    kept_names = {Path(adapted_mesh_name(number)).stem for number in numbers}
    files = [*folder.glob("frames/mesh-*"), *folder.glob("frames/mesh-*/*")]
    files = [path for path in files if re.fullmatch(_MESH_PATTERN, path.relative_to(folder).as_posix())]
    _remove_files(folder, [path for path in files if not {path.stem, path.parent.name} & kept_names])


def remove_run(folder: Path) -> None:
    """Remove all that a run wrote, from a folder whose data is a run's."""
    (folder / "checkpoint.h5").unlink(missing_ok=True)
    reports = find_report_files(folder) + _find_frame_report_files(folder)
    _remove_files(folder, reports + _find_files(folder, _SUBFOLDER_PATTERN))

    for name in DATA_FILES:
        path = folder / name
        if path.is_dir():
            with suppress(OSError):  # It stays if it holds a user's file.
                path.rmdir()
        else:
            path.unlink(missing_ok=True)
