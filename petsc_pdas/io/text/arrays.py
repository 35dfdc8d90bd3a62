"""Arrays from files: ``.npy``, and text tables however a spreadsheet saved them."""

import csv
import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from .decoding import read_text, require_file

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?%?|[-+]?(nan|inf)", re.IGNORECASE)


def read_npy(path: Path) -> np.ndarray:
    require_file(path)
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # this cannot unpickle, and checks the size first
    except ValueError as error:
        cause = "it holds Python objects, which are never unpickled" if "objects" in str(error) else error
        raise InputError(f"{path} is not a usable .npy array: {cause}") from None
    return np.array(array)


def real_array(values: object, source: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array("ragged")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source} must be an array of real numbers")
    if not np.isfinite(array).all():
        raise InputError(
            f"{source} has NaN or infinite values, the first in row "
            f"{np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]}"
        )
    return array


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


@dataclass
class Table:
    source: str
    cells: np.ndarray  # strings, with no blank row or column
    comment: list[str] | None = None  # the comment above the first row, if it has a word for each column

    def split_header(self, text_columns: int = 0) -> tuple[list[str] | None, np.ndarray]:
        """The header, if the first row holds text beyond the first ``text_columns`` columns, and the rest."""
        first = self.cells[0, text_columns:]
        words = [cell for cell in first if re.search(r"[^-+\d.,% ]", cell) and not is_number(cell)]
        # A number with a slip in it, among others, is no heading. pandas leaves the one above its index blank.
        slips = all(re.match(r"[-+]?[.,]?\d", word) for word in words) and any(map(is_number, first))
        numbered = [*first] == ["", *map(str, range(len(first) - 1))] and len(first) > 1
        if words and not slips or numbered:
            if len(self.cells) == 1:
                raise InputError(f"{self.source} has a header and no rows below it")
            return [str(cell) for cell in self.cells[0]], self.cells[1:]
        return None, self.cells

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        text = "\n".join(cells.ravel().tolist())
        if "," in text and "." in text:
            raise InputError(
                f"{self.source} is ambiguous: its numbers use both '.' and ','. Save it with one decimal mark "
                "and no thousands separator"
            )
        words = text.replace(",", ".").replace("%", "e-2").split("\n") if cells.size else []
        try:
            values = np.array(words, dtype=float).reshape(cells.shape)
        except ValueError:
            first = next(
                k for k, cell in enumerate(cells.ravel()) if not is_number(cell) or "e" in cell.lower() and "%" in cell
            )
            row, column = np.unravel_index(first, cells.shape)
            what = f"'{cells[row, column]}' is not a number" if cells[row, column] else "a value is missing"
            raise InputError(f"{self.source}, data row {row + 1}: {what}") from None
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.source}, data row {np.argwhere(~np.isfinite(values))[0, 0] + 1}: a value is NaN or infinite"
            )
        return values


def _separator(lines: list[str]) -> str | None:
    """The first of tab, semicolon, bar and comma in the last line; None for blanks."""
    last = re.sub(r'"[^"]*"', "q", lines[-1])
    found = next((mark for mark in "\t;|," if mark in last), None)
    spaced = re.search(r"[^\s,] +[^\s,]", last) and all(map(is_number, last.split()))
    return None if found == "," and spaced or found is None and len(last.split()) > 1 else found or ","


def read_table(path: Path) -> Table:
    return parsed_table(read_text(path), str(path))


def parsed_table(text: str, source: str) -> Table:
    comments = re.findall(r"(?m)^# (.*)", re.split(r"(?m)^[^#\s]|^#\S", text, maxsplit=1)[0])
    text = re.sub(r'(?m)^(#( .*)?|```.*|"?sep=."?|[ \t;,|"]*)$\n?', "", text)  # comments, Excel's hint, blank rows
    lines = text.splitlines()
    if not lines:
        raise InputError(f"{source} is empty")
    separator = _separator(lines)
    if separator:
        lines = re.sub(f'(?m)(^|[{separator}]) +"', r'\1"', text).splitlines()

    def filled(line: str) -> int:
        row = next(csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True))
        return sum(map(bool, row)) + 2 * any(map(is_number, row))

    while (
        len(lines) > 2
        and filled(lines[0]) == 1
        and not (separator and lines[0][0] == separator and lines[0].count(separator) == 1)  # as pandas writes
        and (filled(lines[-1]) > 3 or filled(lines[1]) == 1 < filled(lines[-1]))
    ):
        lines = lines[1:]  # a title above the table
    if separator:  # rows may or may not end in separators
        lines = re.sub(f"(?m)[ {separator}]+$", "", "\n".join(lines)).splitlines()
        marks = np.char.count(np.array(re.sub(r'"[^"\n]*"', "", "\n".join(lines)).split("\n")), separator)
        lines = np.char.add(lines, np.char.multiply(separator, marks.max() - marks)).tolist()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cells = np.loadtxt(io.StringIO("\n".join(lines)), str, None, separator, ndmin=2, quotechar='"')
    except ValueError as error:
        raise InputError(f"{source} has rows of different lengths: {str(error).split(';')[0]}") from None
    cells = np.char.strip(cells)
    cells = cells[:, (cells != "").any(axis=0)]
    words = re.findall(r"[^\s,;|]+", comments[-1]) if comments else []  # as numpy.savetxt writes a header
    return Table(source, cells, words if len(words) == cells.shape[1] > 1 else None)
