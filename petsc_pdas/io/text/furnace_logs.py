"""A schedule of temperatures: one value, pairs of time and temperature, or a furnace's log."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError, notify
from ...options import Given, items
from .arrays import Table, is_number, parsed_table, real_array
from .decoding import read_text

_SECONDS = {"ms|millisec(?:ond)?s?": 1e-3, "s|secs?|seconds?": 1.0, "mins?|minutes?": 60.0, "h|hrs?|hours?": 3600.0,
            "d|days?": 86400.0}  # fmt: skip
_KELVIN = {  # a factor, and what is then added
    "(?:°|deg)?k|kelvin": (1.0, 0.0),
    "(?:°|deg|o)?c|celsius|centigrade": (1.0, 273.15),
    "(?:°|deg|o)?f|fahrenheit": (5 / 9, 459.67 * 5 / 9),
}
_OF_THE_DAY = r"(?:\d{4}-\d\d-\d\d[ T])?\d+:\d\d:\d\d(?:\.\d+)?"
_HEADINGS = "head two columns as in 'time (min)' and 'temperature (°C)'; s, h and K are known too"


def given_schedule(given: Given) -> np.ndarray:
    """Rows of seconds and kelvin."""
    source = "-temperature"
    if not isinstance(given, str):
        rows = real_array([*given.items()] if isinstance(given, Mapping) else given, source).astype(float)
        rows = np.array([[0.0, rows]]) if rows.ndim == 0 else rows
    elif Path(given).is_file() or not re.fullmatch(r"[-+.\d][^/]*", given.strip()) or re.search(r"\.[a-z]{3}$", given):
        source, rows = given, _from_log(given, read_text(Path(given)))
    else:
        pairs = [item.split(":") for item in items(given if ":" in given or "," in given else f"0:{given}")]
        if not all(len(pair) == 2 and all(is_number(part.strip()) for part in pair) for pair in pairs):
            raise InputError(f"-temperature must be kelvin, as in 900 or 0:300,60:900 with seconds, not '{given}'")
        rows = Table(source, np.array(pairs)).numbers(np.array(pairs))
    if rows.ndim != 2 or rows.shape[1] != 2 or not len(rows):
        raise InputError(f"{source} must be one temperature, or pairs of a time and a temperature")
    back = np.flatnonzero(np.diff(rows[:, 0], prepend=0) < 0)
    if len(back):
        raise InputError(f"{source}: times must not be negative or go back, as the one in row {back[0] + 1} does")
    if rows[:, 1].min() <= 0:
        raise InputError(
            f"{source} falls to {rows[:, 1].min():g} K: temperatures are in kelvin unless a heading says °C"
        )
    if rows[0, 0] > 0.05 * rows[-1, 0]:
        notify(f"{source} starts at {rows[0, 0]:g} s, and the run at 0: until then, its first temperature is held")
    return rows


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading.replace("º", "°")))
    return re.findall(r"°?[^\W\d_]+", spaced)


def _units(heading: str, known: Mapping) -> list:
    return [unit for pattern, unit in known.items() if any(re.fullmatch(pattern, w.lower()) for w in _words(heading))]


def _from_log(source: str, text: str) -> np.ndarray:
    """Every line above the rows that has a word for each column adds to the headings, as a line of units does."""
    lines = [line for line in text.splitlines() if re.search(r"\w", line) and not re.match(r'```|"?sep=', line)]

    def is_row(line: str) -> bool:
        words = re.findall(r'[^\s,;|"]+', line)
        values = sum(is_number(word) or bool(re.fullmatch(r"[-\dT]+:[\d:.]+", word)) for word in words)
        return line[0] != "#" and values > max(1, len(words) / 2)

    first = next((k for k, line in enumerate(lines) if is_row(line)), None)
    if first is None:
        raise InputError(f"{source} has no row with a time and a temperature")
    table = parsed_table("\n".join(lines[first:]), source)
    headings, title = [""] * table.cells.shape[1], ""
    for line in lines[:first]:
        bare = re.sub(r" +(?=[(\[/])|(?<=/) +", "", line.lstrip("#*% ").replace('"', ""))
        parts = [
            part.strip() for part in re.split(next((m for m in "\t;|," if m in bare), " +").replace("|", r"\|"), bare)
        ]
        if len(parts) == len(headings) and not line.startswith("# ") and any(map(is_number, parts)):
            raise InputError(f"{source}: its first row, '{line}', has a value that is missing or is no number")
        parts = parts if len(parts) == len(headings) else [part for part in parts if part]
        if len(parts) == len(headings):
            headings = [f"{old} {new}".strip() for old, new in zip(headings, parts)]
        else:
            title += f" {line}"
    time, heat = _columns(source, headings)
    seconds = _seconds(table, table.cells[:, time], _unit(source, headings[time], title, _SECONDS) or 1.0)
    factor, offset = _unit(source, headings[heat], title, _KELVIN) or (1.0, 0.0)
    kelvin = table.numbers(table.cells[:, [heat]])[:, 0] * factor + offset
    if not _units(headings[heat], _KELVIN) and kelvin.min() < 200:
        notify(f"{source} names no unit, so its lowest temperature is taken as {kelvin.min():g} K: {_HEADINGS}")
    return np.c_[seconds, kelvin]


def _columns(source: str, headings: list[str]) -> tuple[int, int]:
    """Those of the time and the temperature. Set points, and rates such as K/min, are passed over."""
    words = [" ".join(_words(heading)) for heading in headings]
    timed = {k for k, own in enumerate(words) if _units(own, _SECONDS) or re.search(r"(?i:time|elapsed)|^t\b", own)}
    heated = {k for k, own in enumerate(words) if _units(own, _KELVIN) or re.search(r"(?i:\btemp)|^T\b", own)}
    if len(headings) == 2:
        timed, heated = (
            {k for k in timed if not _units(words[k], _KELVIN)},
            heated - {k for k in heated if _units(words[k], _SECONDS)},
        )
    times, heats = timed - heated, heated - timed
    heats = {k for k in heats if not re.search(r"(?i)\b(?:set|setpoint|sp|target)\b", words[k])} or heats
    if len(headings) == 2 and len(times) < 2 > len(heats):
        time = min(times) if times else 1 - min(heats, default=1)
        times, heats = {time}, {1 - time}
    if len(times) != 1 or len(heats) != 1 or "duration" in words[min(times)].lower():
        found = f"has the headings {', '.join(headings)}" if any(headings) else f"has {len(headings)} columns"
        raise InputError(f"{source} {found}, and needs one time since the start and one temperature: {_HEADINGS}")
    return times.pop(), heats.pop()


def _unit(source: str, heading: str, title: str, known: Mapping) -> Given:
    """None if the heading names none."""
    found = _units(heading, known)
    if re.search(r"(?i)hh?:mm:ss", heading):
        return None
    elsewhere = _units(" ".join(word for word in _words(title) if len(word) > 1), known)
    if len(found) > 1 or not found and (elsewhere or re.search(r"[(\[/°]|(?i:deg)", heading)):
        raise InputError(f"{source} leaves the unit of its column '{heading}' in doubt: {_HEADINGS}")
    return found[0] if found else None


def _seconds(table: Table, cells: np.ndarray, unit: float) -> np.ndarray:
    """Times of the day count from the first row."""
    if ":" not in cells[0]:
        return unit * table.numbers(cells[:, None])[:, 0]
    stamps = [re.fullmatch(_OF_THE_DAY, cell) and cell.replace("T", " ").rpartition(" ") for cell in cells]
    if not all(stamps):
        raise InputError(f"{table.source}: a time of the day must look like 14:05:30 or 2030-01-31 14:05:30")
    days = np.array([stamp[0] or "1970-01-01" for stamp in stamps if stamp], dtype="datetime64[D]").astype(int)
    clock = np.array([stamp[2].split(":") for stamp in stamps if stamp], dtype=float) @ [3600, 60, 1]
    return 86400 * (days - days[0]) + clock - clock[0]
