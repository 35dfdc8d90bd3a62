import numpy as np

from ..solver.terms import PairLaw

def match_rotations(first: np.ndarray, second: np.ndarray, targets: np.ndarray) -> np.ndarray: ...

class Tabulated(PairLaw):
    def __init__(
        self, kind: np.ndarray, table: np.ndarray, triangle_excess: float = 0, couples_absent: bool = True
    ) -> None: ...

class Misorientation(PairLaw):
    def __init__(
        self, orientations: np.ndarray, symmetries: np.ndarray, materials: np.ndarray | None = None
    ) -> None: ...

class ReadShockley(Misorientation): ...
class Humphreys(Misorientation): ...

TENSION_LAWS: dict[str, type[Misorientation]]
MOBILITY_LAWS: dict[str, type[Misorientation]]
