import numpy as np

class PairLaw:
    couples_absent: bool
    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray: ...

class LinearTerm:
    def slopes_at(self, nodes: np.ndarray, phases: np.ndarray, anchor: np.ndarray) -> np.ndarray: ...
