"""A problem's ``Boundaries`` and ``Annealing`` in a checkpoint."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries, PairTable
from ..hdf5 import h5py

T = TypeVar("T", Boundaries, Annealing)


def datasets_of(part: Boundaries | Annealing) -> Iterator[tuple[str, object]]:
    """Whatever differs from the default."""
    for field in fields(part):
        name, value = f"{type(part).__name__.lower()}/{field.name}", getattr(part, field.name)
        if isinstance(value, PairTable):
            yield from ((f"{name}/{key}", array) for key, array in vars(value).items())
        elif sp.issparse(value):
            entries = value.tocoo()
            parts = {"site": entries.row, "column": entries.col, "value": entries.data, "shape": value.shape}
            yield from ((f"{name}/{key}", array) for key, array in parts.items())
        elif isinstance(value, np.ndarray) or value != field.default:
            yield name, value


def read_part(store: h5py.File, kind: type[T]) -> T:
    return kind(**{name: _value(item) for name, item in store.get(kind.__name__.lower(), {}).items()})


def _value(item: h5py.Dataset | h5py.Group) -> Any:
    if isinstance(item, h5py.Dataset):
        value = item[()]
        return value.decode() if isinstance(value, bytes) else value if item.shape else value.item()
    if "table" in item:
        return PairTable(item["kind"][:], item["table"][:])
    return sp.csr_matrix((item["value"][:], (item["site"][:], item["column"][:])), shape=tuple(item["shape"]))
