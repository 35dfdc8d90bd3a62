"""Read ``-temperature``, which is a schedule, a field, a series of fields or a function, and find it on a restart."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError, notify
from ...io.arrays import as_real_array, read_npy
from ...io.fields import field_on_nodes, is_field, read_field
from ...io.functions import as_function
from ...io.nodal_data import select_node_rows
from ...io.text.furnace_logs import read_temperature_schedule
from ...mesh.mesh import Mesh, draw_points
from ...options import LIMITS, Given, Options, Settings
from ...physics.annealing import Annealing
from ...physics.furnace import arrhenius, piece_counts
from ...physics.temperature_fields import TemperatureField, TemperatureFunction, TemperatureSeries

_MAX_SCHEDULE_PIECES = 50_000_000  # each takes 100 bytes
_MIN_USUAL_ACTIVATION_ENERGY = 2000  # J/mol; a smaller value is probably in kJ/mol or eV
_MIN_ARRHENIUS_FACTOR = 1e-100

# These count points: those at which a function is watched for brief spells, those at which a field is surveyed at each
# of its knots, and those at which it is surveyed once more when it is hottest.
_PROBES = 1000
_SURVEY_POINTS = 10_000
_PEAK_POINTS = 1_000_000


def add_temperature(
    annealing: Annealing, settings: Settings, mesh: Mesh, metres_per_unit: float
) -> tuple[Annealing, TemperatureSeries | None]:
    """Return the anneal with its temperature, and any fields from arrays or files. This runs on rank 0.

    ``metres_per_unit`` is for a file that names no unit of length.
    """
    given = settings.temperature
    if given is None or settings.activation_energy is None:
        return annealing, None
    if isinstance(given, str) and given.lower().endswith(".npy"):
        given = read_npy(Path(given))

    series = None
    path = os.path.join(os.getcwd(), given) if isinstance(given, str) else ""
    if function := as_function(given, "temperature"):
        probes = _choose_points(mesh, _PROBES, settings)
        schedule = _survey_function(TemperatureFunction(function, probes), settings, mesh)
        annealing = replace(annealing, temperature_path=path, temperature_probes=probes)
    elif (values := _find_array_of_field(given, mesh)) is not None or (path and is_field(given)):
        annealing = replace(annealing, temperature_path=path, temperature_values=values, field_unit=metres_per_unit)
        series = open_temperature_series(annealing, mesh)
        assert series is not None
        schedule = _survey(series, np.r_[0, series.times[series.times > 0]], settings, mesh)
    else:
        schedule = read_temperature_schedule(given)

    _check_schedule(schedule, settings.activation_energy)
    return replace(annealing, schedule=schedule), series


def find_last_time(annealing: Annealing) -> float:
    """Return the time of the last temperature that was given, or 0 if there is no last one."""
    if annealing.schedule is None or annealing.temperature_probes is not None:
        return 0.0
    return float(annealing.schedule[-1, 0])


def open_temperature_series(annealing: Annealing, mesh: Mesh) -> TemperatureSeries | None:
    """Return the anneal's fields from an array or a file, or None if it has none. This runs on rank 0."""
    if not annealing.has_temperature_field or annealing.temperature_probes is not None:
        return None

    values = annealing.temperature_values
    if values is not None and values.ndim == 1:
        fields = field_on_nodes(values, "temperature", mesh)
    else:
        given = annealing.temperature_path or values
        fields = read_field(given, "temperature", mesh.bounds, annealing.field_unit)
    return TemperatureSeries(np.zeros(1) if fields.times is None else fields.times, fields.sample)


def open_temperature_function(given: Options, annealing: Annealing) -> TemperatureFunction:
    """Return the function that is ``given``, or else the one of the recorded script. Every rank calls this."""
    function = as_function(given.get("temperature", annealing.temperature_path), "temperature")
    if function is None:
        raise InputError(
            "the run's temperature is a function of a Python program, which a checkpoint cannot hold: restart it from "
            "Python, and give temperature= again"
        )
    assert annealing.temperature_probes is not None
    return TemperatureFunction(function, annealing.temperature_probes)


def _find_array_of_field(given: Given, mesh: Mesh) -> np.ndarray | None:
    """Return a value for each node, or an array of voxels, or None if neither is given. Two columns are a schedule."""
    if not isinstance(given, (np.ndarray, list, tuple)):
        return None
    values = as_real_array(given, "-temperature")
    if values.ndim == 0 or values.shape[1:] == (2,):
        return None
    if values.shape[1:] not in ((), (1,)):
        return values if is_field(values) else None
    if len(values) <= 2:  # The reader of schedules says what it takes.
        return None
    return select_node_rows(values, mesh, "-temperature, unless it is pairs of a time and a temperature,").ravel()


def _choose_points(mesh: Mesh, count: int, settings: Settings) -> np.ndarray:
    """Return at most so many points that are spread over the mesh. They are nodes, unless it will be refined."""
    rng = np.random.default_rng(0)
    points = mesh.site_points(rng.choice(mesh.site_count, min(count, mesh.site_count), replace=False))
    if settings.adapt:
        return np.r_[points, draw_points(mesh, count - len(points), rng)]
    return points


def _survey_function(function: TemperatureFunction, settings: Settings, mesh: Mesh) -> np.ndarray:
    """Return the survey of a function over the run, as far as the run's end is known."""
    if settings.max_physical_time is None and settings.nucleation_rate is not None:
        raise InputError(
            "-nucleation_rate is the rate at the peak temperature, so a function for -temperature needs "
            "-max_physical_time, up to which its peak is sought"
        )
    if all(getattr(settings, limit) is None for limit in LIMITS):
        notify("a function for -temperature does not say when the run ends: give -max_physical_time in seconds")
    return _survey(function, function.find_knots(0.0, settings.max_physical_time), settings, mesh)


def _survey(field: TemperatureField, times: np.ndarray, settings: Settings, mesh: Mesh) -> np.ndarray:
    """Return rows of seconds and the field's highest temperature.

    Every field of a series must be sound. A function may fail after the start, and the run then stops there.
    """
    history = field.at(_choose_points(mesh, _SURVEY_POINTS, settings))
    rows: list[tuple[float, float]] = []
    try:
        for time in times:
            rows.append((time, history(time).max()))
        if settings.adapt or mesh.site_count > _SURVEY_POINTS:
            peak = int(np.argmax(rows, axis=0)[1])
            finer_history = field.at(_choose_points(mesh, _PEAK_POINTS, settings))
            rows[peak] = (times[peak], max(finer_history(times[peak]).max(), rows[peak][1]))
    except InputError:
        if not rows or isinstance(field, TemperatureSeries):
            raise
    return np.array(rows)


def _check_schedule(schedule: np.ndarray, energy: float) -> None:
    """Warn or raise if the rows of seconds and kelvin do not suit the activation energy, or are too many."""
    temperatures = schedule[:, 1]
    if 0 < energy < _MIN_USUAL_ACTIVATION_ENERGY:
        notify(f"-activation_energy is in J/mol, and {energy:g} is very little: 1 kJ/mol is 1000, and 1 eV is 96485")

    peak = temperatures.max()
    if arrhenius(energy, peak) < _MIN_ARRHENIUS_FACTOR:
        raise InputError(f"nothing moves at {peak:g} K with {energy:g} J/mol: are those the units?")

    n_pieces = piece_counts(temperatures).sum()
    if n_pieces > _MAX_SCHEDULE_PIECES:
        raise InputError(
            f"-temperature goes up and down too often: its {len(schedule):,} rows need {n_pieces:.2g} pieces of "
            f"0.1% each, and the limit is {_MAX_SCHEDULE_PIECES:.0e}. Smooth it, or run it in parts"
        )
