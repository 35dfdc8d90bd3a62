"""What the reader of a format returns: the fields of a file as it has them, each of which is read on request."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..voxels.labels import Voxels
from .geometry import Cells, Grid


@dataclass
class Field:
    """Values on a grid or a mesh, in the file's own units."""

    geometry: Grid | Cells
    values: np.ndarray
    name: str = ""  # of the array
    unit: str | None = None  # of the values, if the file states it
    length_unit: str | None = None  # likewise
    has_position: bool = True  # otherwise it fills the domain

    @classmethod
    def from_voxels(cls, voxels: Voxels, name: str = "", at_points: bool = False) -> "Field":
        """Make a field of the values that a reader of labels returns."""
        shape = np.array(voxels.labels.shape)
        low = np.zeros(len(shape)) if voxels.origin is None else voxels.origin
        grid = Grid(shape, low, voxels.sides / shape, at_points)
        return cls(grid, voxels.labels, name, length_unit=voxels.unit, has_position=voxels.origin is not None)


class Frame(NamedTuple):
    """One field of a file. The function that reads it can be pickled."""

    time: float | None
    read: Callable[[], Field]


def hold(field: Field) -> list[Frame]:
    """Return the only frame of a field that is in memory."""
    return [Frame(None, partial(replace, field))]


@contextmanager
def reporting_damage(source: str) -> Iterator[None]:
    """Turn any failure of a reader into an ``InputError``."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{source} needs a file that does not exist: {error.filename or error}") from None
    except Exception as error:  # parsers and decoders raise many kinds
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{source} is damaged, or is not what its suffix says: {cause}") from None
