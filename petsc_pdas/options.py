"""Define every option of a run: its name, default, meaning and valid values.

The command line's ``-name value`` and ``Simulation(name=value)`` both end up here.
"""

import difflib
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from .errors import InputError, notify
from .parallel.limits import MAX_NUMBER, MAX_PHASES
from .physics.units import METRES, parse_length_unit

# An option's value comes from the user's untyped program or command line: text, a number, a list, an array, a function.
Given = Any
Options = dict[str, Given]

PROBLEMS = ("grains", "junction", "sphere", "voronoi", "bubbles")
LIMITS = ("max_time", "max_physical_time", "max_steps")
_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_MAX_RECORDED_LENGTH = 1000  # A longer list is only described in a run's record.


@dataclass(frozen=True)
class Kind:
    """A kind of value says how the help writes it, and how it is checked."""

    placeholder: str  # for the help, such as N or FILE
    requirement: str  # It completes the message "-name must be ...".
    convert: Callable[[Given], Given]  # It raises, usually ValueError, for a bad value.


def _require(is_valid: bool) -> None:
    if not is_valid:
        raise ValueError


def _integer(low: int, high: float = MAX_NUMBER) -> Kind:
    """Return the kind of an integer from ``low`` to ``high``, which may also be written as 1e3."""

    def convert(value: Given) -> int:
        number = value if isinstance(value, int) else float(value)
        _require(number == int(number) and low <= number <= high)
        return int(number)

    if high == MAX_NUMBER:
        return Kind("N", f"an integer of at least {low}, and below {high:g}", convert)
    return Kind("N", f"an integer from {low} to {high}", convert)


def _real(placeholder: str, requirement: str, is_valid: Callable[[float], bool]) -> Kind:
    """Return the kind of a real number for which ``is_valid`` holds."""

    def convert(value: Given) -> float:
        number = float(value)
        _require(is_valid(number))
        return number

    return Kind(placeholder, requirement, convert)


def _choice(*names: str) -> Kind:
    """Return the kind of one of these words, in upper or lower case."""

    def convert(value: Given) -> str:
        word = str(value).lower()
        _require(word in names)
        return word

    return Kind("|".join(names), f"one of {', '.join(names)}", convert)


def _unchecked(placeholder: str) -> Kind:
    """Return the kind of a value that is checked only where it is used. A path becomes a string."""
    return Kind(placeholder, "", lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)


def _convert_axes(value: Given) -> str:
    """Return "all", or the letters of the axes, of which there may be none."""
    word = str(value).lower()
    if word in _BOOLEANS:
        return "all" if _BOOLEANS[word] else ""

    letters = word.replace(",", "")
    _require(letters == "all" or set(letters) <= set("xyz"))
    return letters


def _convert_resolution(value: Given) -> str:
    """Return "coarser" or "finer", or an empty string for false."""
    word = str(value).lower()
    if word in _BOOLEANS:
        return "coarser" if _BOOLEANS[word] else ""
    _require(word in ("coarser", "finer"))
    return word


def _convert_length_unit(value: Given) -> str | None:
    unit = parse_length_unit(str(value))
    _require(bool(unit))
    return unit


_POSITIVE = _real(
    "X", f"a positive number from {1 / MAX_NUMBER:g} to {MAX_NUMBER:g}", lambda x: 1 / MAX_NUMBER < x < MAX_NUMBER
)
_NOT_NEGATIVE = _real("X", "a number that is not negative", lambda x: 0 <= x < math.inf)
_DURATION = replace(_NOT_NEGATIVE, placeholder="T")
_FRACTION = _real("X", "a number above 0 and below 1", lambda x: 0 < x < 1)
_ANGLE = _real("DEGREES", "an angle above 0 and at most 180 degrees", lambda x: 0 < x <= 180)
_UNIT = Kind("nm|um|mm|m|...", f"one of {', '.join(METRES)}", _convert_length_unit)
FLAG = Kind("true|false", "true or false", lambda value: _BOOLEANS[str(value).lower()])
AXES = Kind("true|AXES", "true, false or axes such as xy", _convert_axes)
RESOLUTION = Kind("true|coarser|finer", "true, false, coarser or finer", _convert_resolution)


def _option(section: str, kind: Kind, meaning: str, default: Given = None, shown: str = "") -> Given:
    """Return a field of ``Settings``. ``shown`` is the default in the help's words, if its value does not say it."""
    shown = shown or str(default).lower()
    return field(default=default, metadata={"section": section, "kind": kind, "meaning": meaning, "shown": shown})


@dataclass
class Settings:
    """The settings have a value for every option, in the order of the help. A run's record stores them by name."""

    problem: str = _option("Problem", _choice(*PROBLEMS), "the built-in initial state", "grains")
    dim: int | None = _option("Problem", _integer(1, 3), "dimension", shown="from the mesh; else 2, or 3 for sphere")
    phases: int | None = _option(
        "Problem",
        _integer(2, MAX_PHASES),
        "number of phases",
        shown="from the data; else 6, junction 5, sphere 9, voronoi 20, bubbles 3",
    )
    epsilon: float | None = _option(
        "Problem",
        _POSITIVE,
        "interfaces are pi*epsilon wide",
        shown="0.02 of the domain, or 1.1 mesh sizes if more",
    )
    interface_cells: int | None = _option(
        "Problem",
        _integer(3),
        "cells across an interface: sets epsilon, or with -adapt the mesh; on a grid, corrects the clock",
    )
    seed: int = _option("Problem", _integer(0), "seed of random initial states", 0)
    initial: Given = _option(
        "Problem", _unchecked("SOURCE"), "array, table, image, voxel file, FILE.py:FUNCTION, run folder, or groups"
    )
    initial_field: str | None = _option(
        "Problem",
        Kind("NAME", "", str),
        "the array, channel or family of groups with the labels",
        shown="the usual one",
    )
    inherit: bool = _option("Problem", FLAG, "with -initial RUN: also take that run's box, boundaries and units", True)
    threshold: Given = _option(
        "Problem", _unchecked("X,Y,...|none"), "grey values at which an image is cut into phases"
    )
    grain_angle: float | None = _option(
        "Problem", _ANGLE, "in a raw EBSD scan: neighbours that differ by more are in different grains", shown="10"
    )
    min_grain_points: int | None = _option(
        "Problem", _integer(1), "in a scan: smaller grains are merged into their neighbours", shown="10; in 3D, 30"
    )
    min_confidence: float | None = _option(
        "Problem", _NOT_NEGATIVE, "in a scan: points with a lower confidence index count as unindexed", shown="0"
    )
    scan_frame: Given = _option(
        "Problem",
        _unchecked("1|2|3|4|xy"),
        "in a scan: how the Euler angles' axes lie on the map",
        shown="the vendor's",
    )
    names: Given = _option("Problem", _unchecked("A,B,..."), "names of the phases", shown="from the data; else 0,1,...")
    lloyd: int = _option("Problem", _integer(0), "Lloyd iterations that round off Voronoi cells", 0)

    mesh: Given = _option("Mesh", _unchecked("FILE"), "a .msh or .geo file, or one that meshio reads")
    domain: str | None = _option(
        "Mesh", _choice("disc", "ball", "sphere"), "the unit disc or ball, or the sphere's surface"
    )
    mesh_level: int | None = _option("Mesh", _integer(1, 4), "the paper's mesh of this level", shown="1")
    mesh_nodes: int | None = _option("Mesh", _integer(2), "a grid with this many nodes along x, or across a -domain")
    box: Given = _option("Mesh", _unchecked("LX,LY,..."), "side lengths of the grid", shown="1 each")
    length_unit: str | None = _option(
        "Mesh", _UNIT, "of the -initial or -mesh file; not with -box", shown="as the file says"
    )
    periodic: str | None = _option("Mesh", AXES, "identify opposite sides", shown="as the mesh file says")
    adapt: bool = _option("Mesh", FLAG, "refine the mesh around the interfaces until it resolves -epsilon", False)
    start_epsilon: float | None = _option(
        "Mesh", _POSITIVE, "with -adapt and -steady: the widest epsilon", shown="a sixth of the smallest grain's radius"
    )

    conserve_mass: bool = _option(
        "Physics", FLAG, "keep the volumes of the phases", True, "true, unless there is stored energy"
    )
    conserve: Given = _option("Physics", _unchecked("A,B,..."), "keep the volumes of these phases only", shown="all")
    volumes: Given = _option(
        "Physics", _unchecked("equal|Q0,Q1,..."), "target volume fractions", shown="the initial ones"
    )
    interaction: Given = _option("Physics", _unchecked("FILE"), "the symmetric matrix A", shown="the identity")
    force: Given = _option("Physics", _unchecked("FILE|F0,F1,..."), "driving force per phase, or per node and phase")

    tensions: Given = _option(
        "Boundaries", _unchecked("FILE|A:B=S,...|read_shockley,..."), "relative surface tensions", shown="1 each"
    )
    mobilities: Given = _option(
        "Boundaries", _unchecked("M|FILE|A:B=M,...|humphreys,..."), "relative mobilities", shown="1/tension each"
    )
    high_angle: float | None = _option(
        "Boundaries", _ANGLE, "the misorientation from which a boundary is high-angle", shown="15"
    )
    anisotropy: Given = _option(
        "Boundaries", _unchecked("DELTA|FILE.py:FUNCTION"), "how much a tension depends on the inclination", shown="0"
    )
    boundary_energy: float | None = _option("Boundaries", _POSITIVE, "J/m^2 for a tension of 1; energies are then in J")
    boundary_mobility: float | None = _option(
        "Boundaries", _POSITIVE, "m^4/(J s) for a mobility of 1; physical times are then in s"
    )
    orientations: Given = _option(
        "Boundaries",
        _unchecked("FILE|random"),
        "Euler angles, Rodrigues vectors or quaternions of the grains",
        shown="from the data",
    )
    crystal: str | None = _option(
        "Boundaries", _choice("cubic", "hexagonal"), "the grains' symmetry", shown="from the data; else cubic"
    )
    wall_tensions: Given = _option(
        "Boundaries",
        _unchecked("[WALL:]A=S,..."),
        "energy of phases on all walls, or on one side or group",
        shown="0 each",
    )
    fixed: Given = _option("Boundaries", _unchecked("A,B,..."), "phases that never move")
    particle_radius: float | None = _option("Boundaries", _POSITIVE, "scatter inert, fixed particles of this radius")
    particle_fraction: float | None = _option("Boundaries", _FRACTION, "the share of the domain that they fill")

    temperature: Given = _option(
        "Annealing",
        _unchecked("T|TIME:T,...|FILE"),
        "kelvin: a value, a schedule in seconds, a furnace's log, fields, or FILE.py:FUNCTION",
    )
    activation_energy: float | None = _option(
        "Annealing", _NOT_NEGATIVE, "J/mol; the mobility is then -boundary_mobility times exp(-Q/RT)"
    )
    stored_energy: Given = _option(
        "Annealing", _unchecked("E|E0,E1,...|FILE|scan"), "J/m^3, for all grains, for each, or as a field"
    )
    nuclei: int | None = _option("Annealing", _integer(0, MAX_PHASES), "new grains without stored energy, at the start")
    nucleation_rate: float | None = _option(
        "Annealing", _POSITIVE, "further nuclei per second and deformed m^3, or m^2 in 2D, at the peak temperature"
    )
    nucleation_sites: str | None = _option(
        "Annealing", _choice("bulk", "boundaries", "junctions"), "where nuclei form", shown="bulk"
    )
    nucleus_radius: float | None = _option(
        "Annealing", _POSITIVE, "their radius", shown="1.5 critical radii, or an interface's width if more"
    )
    nucleus_orientations: Given = _option(
        "Annealing", _unchecked("random|parent|FILE"), "where their orientations come from", shown="random"
    )
    nucleus_scatter: float | None = _option(
        "Annealing", _ANGLE, "the typical angle by which they are turned from there", shown="0; from a parent, 15"
    )

    dt: float | None = _option("Time", _POSITIVE, "the first step tau", shown="epsilon^2")
    dt_adapt: bool = _option("Time", FLAG, "use the paper's step control", True)
    dt_max: float | None = _option("Time", _POSITIVE, "the longest step that it may choose", shown="1e6 epsilon^2")
    max_time: float | None = _option(
        "Time",
        _DURATION,
        "stop at this sum of the steps tau",
        shown="2 (domain size)^2, if there is no other limit and no schedule",
    )
    max_physical_time: float | None = _option("Time", _DURATION, "stop at this physical time", shown="a schedule's end")
    max_steps: int | None = _option("Time", _integer(0), "stop at this step")
    steady: bool = _option("Time", FLAG, "go straight to a local minimum of the energy", False)
    steady_tol: float = _option("Time", _POSITIVE, "stationarity residual at which -steady stops", 1e-5)
    tries: int = _option("Time", _integer(1), "with -steady: keep the best of this many random starts", 1)

    pdas_method: str = _option("Solver", _choice("fast", "paper"), "the fastest method, or the paper's", "fast")
    pdas_engine: str = _option("Solver", _choice("auto", "vector", "band"), "what the fast method runs on", "auto")
    pdas_kkt_tol: float = _option("Solver", _POSITIVE, "KKT residual that every step must meet", 1e-9)

    output: Given = _option("Output", _unchecked("DIR"), "the run folder", shown="run, run-2, ...; none from Python")
    overwrite: bool = _option("Output", FLAG, "replace a run that is in the folder, or an exported file", False)
    restart: Given = _option("Output", _unchecked("DIR"), "go on from this folder's checkpoint")
    output_every: int | None = _option("Output", _integer(1), "steps between frames", shown="10")
    output_interval: float | None = _option("Output", _POSITIVE, "physical time between frames")
    checkpoint_every: int = _option("Output", _integer(1), "steps between checkpoints", 50)
    pictures: bool = _option("Output", FLAG, "write the pictures, tables and interfaces at the end", True)
    metallography: bool = _option(
        "Output", FLAG, "also write grain shapes, ASTM sizes, boundary types and pole figures", False
    )
    figure_format: str | None = _option("Output", _choice("png", "svg", "pdf"), "of the figures", shown="png")
    figure_dpi: int | None = _option("Output", _integer(30, 1200), "their dots per inch", shown="120")
    animate: bool = _option("Output", FLAG, "also draw animation.gif", False)
    stl: bool = _option("Output", FLAG, "also write a closed surface for each phase, in 3D", False)
    export: Given = _option(
        "Output", _unchecked("FILE"), "write the last grains as .vti, .tesr, .inp, .tif, .npy, .vtu, .xdmf or .msh"
    )
    verify: str | None = _option(
        "Output",
        RESOLUTION,
        "estimate the result's errors from runs at half, or at twice, the resolution",
        shown="false",
    )
    verify_accuracy: float | None = _option(
        "Output", _FRACTION, "the relative error for which -verify names a resolution", shown="0.01"
    )
    export_systems: Given = _option("Output", _unchecked("DIR"), "save each step's last system in PETSc binary format")


OPTIONS = {option.name: option.metadata for option in fields(Settings)}

# A run's record has these only if they are in use.
OPTIONS_SINCE_FORMAT_5 = (
    "grain_angle", "min_grain_points", "min_confidence", "scan_frame", "high_angle", "anisotropy",
    "nucleus_orientations", "nucleus_scatter", "metallography", "figure_format", "figure_dpi",
)  # fmt: skip
_RECORDED_IF_SET = ("adapt", "start_epsilon", "verify", "verify_accuracy", *OPTIONS_SINCE_FORMAT_5)

# A restart cannot change these.
FIXED_ON_RESTART = [
    *(name for name, metadata in OPTIONS.items() if metadata["section"] not in ("Time", "Solver", "Output")),
    "steady",
    "tries",
]

# Of the options in each group, only one can be given.
EXCLUSIVE_OPTIONS = (
    ("mesh", "mesh_level", "mesh_nodes"), ("tensions", "interaction"), ("box", "mesh", "mesh_level"),
    ("output_every", "output_interval"), ("epsilon", "interface_cells"), ("mobilities", "interaction"),
    ("wall_tensions", "interaction"), ("domain", "mesh"), ("domain", "box"), ("length_unit", "box"),
    ("length_unit", "domain"), ("length_unit", "mesh_level"), ("stored_energy", "interaction"),
)  # fmt: skip

_NEED_A_TIME_AXIS = (
    "max_time",
    "max_physical_time",
    "output_interval",
    "dt",
    "temperature",
    "nuclei",
    "nucleation_rate",
)


def find_closest_name(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that was most likely meant, or None.

    That is a close spelling; failing that, the shortest name that this one begins; failing that, a distant spelling.
    """
    known = list(known)
    close_spellings = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    completions = sorted((other for other in known if other.startswith(name)), key=len)
    distant_spellings = difflib.get_close_matches(name, known, n=1, cutoff=0.4)
    candidates = close_spellings + completions + distant_spellings
    return candidates[0] if candidates else None


def unknown_option_error(name: str, known: Iterable[str]) -> InputError:
    """Return the error for an unknown option, which suggests a known one if it can."""
    match = find_closest_name(name, known)
    advice = f"did you mean -{match}?" if match else "-help lists the options"
    return InputError(f"unknown option -{name}; {advice}")


def convert_option(name: str, kind: Kind, value: Given) -> Given:
    """Return the value as its kind converts it, or raise an error that names the option."""
    try:
        return kind.convert(value)
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"-{name} must be {kind.requirement}, not '{value}'") from None


def convert_options(given: Mapping[str, Given]) -> Options:
    """Check and convert the options one by one, and return those that are not None."""
    values = {}
    for name, value in given.items():
        if name not in OPTIONS:
            raise unknown_option_error(name, OPTIONS)
        if value is not None:
            values[name] = convert_option(name, OPTIONS[name]["kind"], value)
    return values


def check_combination(given: Mapping[str, Given]) -> None:
    """Raise if two of the options exclude each other, or one needs another that is not given."""
    for group in EXCLUSIVE_OPTIONS:
        clashing = [f"-{name}" for name in group if name in given]
        if len(clashing) > 1 and not ("interface_cells" in group and (given.get("adapt") or "restart" in given)):
            raise InputError(f"{' and '.join(clashing)} cannot be used together")

    if "restart" not in given:
        if given.get("adapt") and "epsilon" not in given:
            raise InputError("-adapt refines the mesh until it resolves the interfaces, so it needs their -epsilon")
        if "start_epsilon" in given and not (given.get("adapt") and given.get("steady")):
            raise InputError("-start_epsilon needs -adapt and -steady")

    for name in ("initial_field", "threshold", "grain_angle", "min_grain_points", "min_confidence", "scan_frame"):
        if name in given and "initial" not in given and "restart" not in given:
            raise InputError(f"-{name} says how to read -initial, which is not given")
    if "length_unit" in given and not given.keys() & {"initial", "mesh", "restart"}:
        raise InputError("-length_unit is that of an -initial or -mesh file; give the size of a grid with -box")
    if ("particle_radius" in given) != ("particle_fraction" in given) and "restart" not in given:
        raise InputError("particles need both -particle_radius and -particle_fraction")
    if "conserve" in given and not given.get("conserve_mass", True):
        raise InputError("-conserve and -conserve_mass false cannot be used together")

    timed = [name for name in _NEED_A_TIME_AXIS if name in given]
    if given.get("steady") and timed:
        raise InputError(f"-steady has no time axis, so -{timed[0]} has no meaning; -max_steps limits it")


def split_option_list(value: Given) -> list[str]:
    """Return a comma-separated string, or a sequence, as a list of strings."""
    is_sequence = isinstance(value, Iterable) and not isinstance(value, str)
    parts = value if is_sequence else str(value).split(",")
    return [str(part).strip() for part in parts]


def parse_option_numbers(name: str, value: Given) -> list[float]:
    """Return a comma-separated string, or a sequence, as a list of finite numbers. An error names the option."""
    try:
        values = [float(part) for part in split_option_list(value)]
        _require(all(abs(number) < MAX_NUMBER for number in values))
    except ValueError:
        raise InputError(
            f"-{name} must be finite numbers below {MAX_NUMBER:g}, separated by commas, not '{value}'"
        ) from None
    return values


def options_to_record(options: Options) -> Options:
    """Return all the options as a run folder stores them."""
    return {name: value for name, value in options.items() if value or name not in _RECORDED_IF_SET}


def to_json_value(value: Given) -> Given:
    """Return an option's value as JSON can hold it.

    Arrays and functions are only described, since a checkpoint has their effect.
    """
    if value is None or isinstance(value, (str, int, float)):
        return value

    is_short_list = isinstance(value, (list, tuple)) and len(value) <= _MAX_RECORDED_LENGTH
    if is_short_list and all(isinstance(part, (str, int, float)) for part in value):
        return ",".join(map(str, value))
    return f"<{type(value).__name__}>"


def parse_options(words: list[str]) -> dict[str, str | None]:
    """Read ``-name value`` and ``-flag`` as PETSc does, and return each value by its name, with None for a flag.

    ``--name`` and ``--name=value`` are read alike. Of an option that is given twice, the last value counts.
    """
    options: dict[str, str | None] = {}
    for name, value in _pair_names_with_values(words):
        if name in OPTIONS and name in options and options[name] != value:
            notify(f"-{name} is given twice: {value} is used, and {options[name]} is not. A list needs commas")
        options[name] = value
    return options


def _pair_names_with_values(words: list[str]) -> list[tuple[str, str | None]]:
    pairs: list[tuple[str, str | None]] = []
    pending_name = None  # the last option, as long as the next word may be its value
    for word in words:
        if re.match(r"--?[a-zA-Z]", word) and word.lower() not in ("-inf", "-nan"):
            name, equals_sign, value = word.lstrip("-").partition("=")
            name = name.lower().replace("-", "_")
            pairs.append((name, value if equals_sign else None))
            pending_name = None if equals_sign else name
        elif pending_name is not None:
            pairs[-1] = (pending_name, word)
            pending_name = None
        else:
            raise InputError(f"'{word}' belongs to no option: write -name value, and lists with commas and no blanks")
    return pairs
