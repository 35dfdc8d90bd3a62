import numpy as np

class PairLaw:
    couples_absent: bool
    min_to_absent: np.ndarray
    triangle_excess: float
    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray: ...

class LinearTerm:
    nodes: np.ndarray | None
    def gradient(self, node: int, phase: int, u_old: float) -> float: ...
    def gradient_lower_bound(self, node: int) -> float: ...
    def gradient_at(self, nodes: np.ndarray, phases: np.ndarray, u_old: np.ndarray) -> np.ndarray: ...

class ProductTerm(LinearTerm):
    by_phase: np.ndarray
    by_node: np.ndarray
    def __init__(self, by_phase: np.ndarray, by_node: np.ndarray) -> None: ...
