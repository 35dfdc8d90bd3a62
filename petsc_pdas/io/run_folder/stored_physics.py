"""A problem's ``Boundaries`` in a checkpoint."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...physics.boundaries import Boundaries, PairTable
from ..hdf5 import h5py

_GROUP = "boundaries"


def boundary_datasets(boundaries: Boundaries) -> Iterator[tuple[str, object]]:
    """Whatever differs from the default."""
    for field in fields(boundaries):
        name, value = f"{_GROUP}/{field.name}", getattr(boundaries, field.name)
        if isinstance(value, PairTable):
            yield from ((f"{name}/{part}", array) for part, array in vars(value).items())
        elif sp.issparse(value):
            entries = value.tocoo()
            parts = {"site": entries.row, "column": entries.col, "value": entries.data, "shape": value.shape}
            yield from ((f"{name}/{part}", array) for part, array in parts.items())
        elif isinstance(value, np.ndarray) or value != field.default:
            yield name, value


def read_boundaries(store: h5py.File) -> Boundaries:
    return Boundaries(**{name: _value(item) for name, item in store.get(_GROUP, {}).items()})


def _value(item: h5py.Dataset | h5py.Group) -> Any:
    if isinstance(item, h5py.Dataset):
        value = item[()]
        return value.decode() if isinstance(value, bytes) else value if item.shape else value.item()
    if "table" in item:
        return PairTable(item["kind"][:], item["table"][:])
    return sp.csr_matrix((item["value"][:], (item["site"][:], item["column"][:])), shape=tuple(item["shape"]))
