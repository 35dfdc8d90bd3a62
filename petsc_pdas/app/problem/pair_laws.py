"""Read ``-tensions`` and ``-mobilities``, and check a law of the misorientation. This runs on rank 0.

A law is given as its *base*, which is a name, a number, a file or a function, and then any *exceptions*.
"""

import inspect
import os
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError, notify, remark
from ...io.arrays import as_real_array
from ...io.functions import as_function
from ...io.text.cells import is_number, parse_cells
from ...io.text.pair_tables import parse_inline_pairs, read_pair_table
from ...io.text.tables import split_source
from ...options import Given, find_closest_name
from ...parallel.limits import require_contrast
from ...physics.boundaries import NO_EXCEPTION, CrystalLaw, Law
from ...physics.coincidence import COINCIDENCE_TYPES
from ...physics.crystals import LARGEST_MISORIENTATION, mackenzie_density

_FORMULAS = {"-tensions": "read_shockley", "-mobilities": "humphreys"}
_USUAL_FUNCTIONS = {"-tensions": "tension", "-mobilities": "mobility"}
_TYPE_EXCEPTION = r"(?i)(?:sigma|Σ)[ _]?(\w*)\s*=(.*)"
_PAIR_EXCEPTION = r"[^:=]+:[^:=]+=[^:=]*"
_SAMPLES_PER_DEGREE = 100
_TENSION_AT_ZERO = 0.01  # of the largest, as in Read and Shockley's law


def read_law(given: Given, names: list[str], option: str) -> Law:
    """Read a table of pairs, or a law of the misorientation, which ``complete_law`` must then see."""
    if given is None or isinstance(given, CrystalLaw):
        return given

    base, exceptions = _split_off_exceptions(given, option)
    law = _read_base(base, names, option, has_exceptions=bool(exceptions))
    if not exceptions:
        return law
    if not isinstance(law, CrystalLaw):
        raise InputError(f"{option}: only a law of the misorientation takes exceptions, and {base} gives pairs")

    values = [_parse_number(item.rpartition("=")[2], f"{option} {item}") for item in exceptions]
    _require_valid(np.array(values), option, lambda k: f"in '{exceptions[k]}'")

    pair_items = [item for item in exceptions if not _is_type_exception(item)]
    type_items = [item for item in exceptions if _is_type_exception(item)]
    pairs = parse_inline_pairs(pair_items, names, option, NO_EXCEPTION) if pair_items else None
    return replace(law, by_type=_parse_types(type_items, option), by_pair=pairs)


def _parse_number(text: str, source: str) -> float:
    return parse_cells(np.array([[text.strip()]]), source).item()


def _is_type_exception(item: str) -> bool:
    return re.fullmatch(_TYPE_EXCEPTION, item) is not None


def _is_exception(item: str) -> bool:
    return _is_type_exception(item) or re.fullmatch(_PAIR_EXCEPTION, item) is not None


def _is_file(text: str) -> bool:
    return os.path.isfile(split_source(text)[0])


def _split_off_exceptions(given: Given, option: str) -> tuple[Given, list[str]]:
    """Return the base and the exceptions. Pairs alone are a table, and so count as a base."""
    if isinstance(given, str) and not os.path.isfile(given):
        # The name of a file, and the naming of its columns, may hold commas too.
        items = given.split(",")
        end = len(items)
        while end > 1 and _is_exception(items[end - 1].strip()):
            end -= 1
        if not _is_file(",".join(items[:end])):
            end = 1
        base: Given = ",".join(items[:end])
        exceptions = [item.strip() for item in items[end:]]
    elif isinstance(given, (list, tuple)) and given and all(isinstance(item, str) for item in given[1:]):
        base = os.fspath(given[0]) if isinstance(given[0], os.PathLike) else given[0]
        exceptions = [item.strip() for text in given[1:] for item in text.split(",")]
    else:
        return given, []

    if isinstance(base, str) and not _is_file(base):
        has_types = any(_is_type_exception(item) for item in (base.strip(), *exceptions))
        if not has_types and ("=" in base or is_number(base)):
            return given, []
        if _is_exception(base.strip()):
            exceptions.insert(0, base.strip())
            base = 1
    for item in exceptions:
        if not _is_exception(item):
            raise InputError(f"{option}: '{item}' is no exception to a law, such as sigma3=0.05 or A:B=0.3")
    return base, exceptions


def _read_base(base: Given, names: list[str], option: str, has_exceptions: bool) -> Law:
    base = as_function(base, _USUAL_FUNCTIONS[option]) or base
    if callable(base) and _takes_an_angle(base, option):
        return CrystalLaw(function=base)
    if has_exceptions and isinstance(base, (str, int, float)) and is_number(str(base)):
        return CrystalLaw(curve=np.array([[0.0, _parse_number(str(base), option)]]))

    if isinstance(base, str) and not os.path.exists(base):
        word = base.strip().lower().replace("-", "_")
        if word == _FORMULAS[option]:
            return CrystalLaw(formula=word)
        if word.replace("_", "").isalpha() and find_closest_name(word, _FORMULAS.values()):
            raise InputError(f"{option}: the file {base} does not exist; did you mean {_FORMULAS[option]}?")
    return read_pair_table(base, names, option)


def _takes_an_angle(function: Callable, option: str) -> bool:
    """Tell whether a function takes one argument, and cannot take two names."""

    def accepts(count: int) -> bool:
        try:
            inspect.signature(function).bind(*range(count))
        except (TypeError, ValueError):
            return False
        return True

    if accepts(1) and accepts(2) and not accepts(0):
        notify(
            f"the function for {option} can take two arguments, so it gets the names of two phases. For a law of the "
            "misorientation, give lambda angle: function(angle)"
        )
    return accepts(1) and not accepts(2)


def _parse_types(items: list[str], option: str) -> dict[str, float]:
    """Return the values by coincidence type. A Σ without a letter stands for both of its types."""
    values: dict[str, float] = {}
    for item in items:
        number, text = re.findall(_TYPE_EXCEPTION, item)[0]
        name = f"sigma{number.lower()}"
        types = [known for known in COINCIDENCE_TYPES if name in (known, known.rstrip("ab"))]
        if not types:
            raise InputError(f"{option}: {name} is none of the coincidence types, {', '.join(COINCIDENCE_TYPES)}")
        if values.keys() & types:
            raise InputError(f"{option} gives {name} twice")
        values |= dict.fromkeys(types, _parse_number(text, option))
    return values


def complete_law(law: Law, crystal: str, option: str) -> Law:
    """Return a law as it runs for this crystal, with a curve in place of any function. Raise if it cannot run."""
    if not isinstance(law, CrystalLaw):
        return law
    if law.by_type and crystal != "cubic":
        raise InputError(f"{option}: {next(iter(law.by_type))} is a type of cubic crystals, and these are {crystal}")

    n_samples = round(LARGEST_MISORIENTATION[crystal] * _SAMPLES_PER_DEGREE)
    angles = np.arange(1, n_samples + 1) / _SAMPLES_PER_DEGREE
    curve = law.curve if law.function is None else _sample(law.function, angles, option)
    if curve is not None:
        curve = _check_curve(curve, option)
        values = np.interp(angles, *curve.T)
        general = _find_weighted_median(values, mackenzie_density(angles, crystal))
        law = replace(law, function=None, curve=curve, general=general)

    if law.largest == 0:
        raise InputError(f"{option} is 0 for every pair, so nothing can move")
    if option == "-tensions":
        require_contrast(law.largest, law.given_values.min(), option)
    return law


def _sample(function: Callable[[float], float], angles: np.ndarray, option: str) -> np.ndarray:
    """Return rows of each angle in degrees and the function's value."""
    values = []
    for angle in angles.tolist():
        try:
            values.append(float(function(angle)))
        except Exception as error:
            raise InputError(
                f"the function for {option} failed at a misorientation of {angle:g}°: {type(error).__name__}: {error}"
            ) from error
    _require_valid(np.array(values), option, lambda k: f"at {angles[k]:g}°")
    return np.column_stack([angles, as_real_array(values, f"the results of the function for {option}")])


def _check_curve(curve: np.ndarray, option: str) -> np.ndarray:
    """Raise at a value that no boundary can have. A tension that starts from 0 at 0° gets a small value there."""
    curve = curve.copy()
    if option == "-tensions" and len(curve) > 1 and not curve[0].any() and curve[1, 1] > 0:
        curve[0, 1] = min(_TENSION_AT_ZERO * curve[:, 1].max(), curve[1, 1])
        remark(f"{option} is {curve[0, 1]:g} at 0°, and not 0, since two grains of one orientation need a boundary")
    _require_valid(curve[:, 1], option, lambda k: f"at {curve[k, 0]:g}°")
    return curve


def _require_valid(values: np.ndarray, option: str, describe_place: Callable[[int], str]) -> None:
    """Raise at the first value that is not finite, is negative, or is a tension of 0."""
    is_tension = option == "-tensions"
    is_valid = np.isfinite(values) & (values > 0 if is_tension else values >= 0)
    if not is_valid.all():
        k = int(is_valid.argmin())
        requirement = "positive" if is_tension else "not negative"
        raise InputError(f"{option} must be finite and {requirement}, but is {values[k]:g} {describe_place(k)}")


def _find_weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
