"""The numbers in the header and in the rows of a scan's text file. A comma is a decimal mark."""

import re

import numpy as np

from ...errors import InputError


def find_header_number(header: str, key: str) -> float | None:
    """Return the number after the key that starts a line, or None if there is none or it is 0."""
    match = re.search(rf"(?mi)^[# \t]*{key}[: \t]+(\d*[.,]?\d+(?:e[-+]?\d+)?)", header)
    if match is None:
        return None
    return float(match[1].replace(",", ".")) or None


def parse_rows(source: str, text: str, start: int, column_names: list[str]) -> np.ndarray:
    """Return the rows from the character ``start`` on, with shape (n_rows, n_columns).

    They must all be equally long, and have at least the named columns.
    """
    lines = text[start:].replace(",", ".").split("\n")
    if not any(map(str.strip, lines)):
        raise InputError(f"{source} has no points")
    try:
        rows = np.loadtxt(lines, ndmin=2, comments=None)
    except ValueError:
        index, fault = _find_fault(lines)
        number = text.count("\n", 0, start) + index + 1
        raise InputError(f"line {number} of {source} {fault}") from None

    if rows.shape[1] < len(column_names):
        raise InputError(f"{source} has {rows.shape[1]} columns, but needs {', '.join(column_names)}")
    return rows


def _find_fault(lines: list[str]) -> tuple[int, str]:
    """Return the index of the first line that is no row of the table, and what is wrong with it."""
    n_columns = len(next(filter(str.strip, lines)).split())
    for index, line in enumerate(lines):
        words = line.split()
        if index == 0 and "Channel Text File" in line:
            return index, "is that of an Oxford file: give it the suffix .ctf"
        if line.lstrip().startswith(("#", "Channel Text File")):
            return index, "starts a second header: give each map a file of its own"
        try:
            list(map(float, words))
        except ValueError:
            return index, f"is not numbers with blanks or tabs between them: {line.strip()[:80]}"
        if len(words) not in (0, n_columns):
            return index, f"has {len(words)} columns, and the first row has {n_columns}: the file is cut off or damaged"
    return 0, "starts rows that cannot be read as numbers"
