import numpy as np

SHARED: int
CURVED: int
OUTER: int
MIXED: int
FINEST: int
NODE: np.dtype
CELL: np.dtype

class Forest:
    def __init__(
        self,
        roots: np.ndarray,
        numbers: np.ndarray,
        sites: np.ndarray,
        tags: np.ndarray,
        children: np.ndarray,
        flags: np.ndarray,
    ) -> None: ...
    @property
    def nodes(self) -> np.ndarray: ...
    def encode(self) -> tuple[np.ndarray, np.ndarray]: ...
    def set_labels(self, nodes: np.ndarray, labels: np.ndarray) -> None: ...
    def merge_all(self) -> None: ...
    def split_as_wanted(self, levels: np.ndarray) -> bool: ...
    def add_layer(self, levels: np.ndarray) -> None: ...
    def find_nodes_in(self, other: Forest) -> np.ndarray: ...
    def conform(
        self, starts: np.ndarray, closures: np.ndarray, signs: np.ndarray, finest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
