import numpy as np

from ..solver.terms import PairLaw

def match_rotations(first: np.ndarray, second: np.ndarray, targets: np.ndarray) -> np.ndarray: ...
def forget_cached_values() -> None: ...

class Tabulated(PairLaw):
    def __init__(
        self, kind: np.ndarray, table: np.ndarray, triangle_excess: float = 0, couples_absent: bool = True
    ) -> None: ...

class Misorientation(PairLaw):
    def __init__(
        self, orientations: np.ndarray, symmetries: np.ndarray, materials: np.ndarray | None = None
    ) -> None: ...

class MisorientationLaw(Misorientation):
    def __init__(
        self,
        orientations: np.ndarray,
        symmetries: np.ndarray,
        materials: np.ndarray | None,
        *,
        formula: str,
        high_angle: float,
        curve: np.ndarray | None,
        general: float,
        by_type: tuple[np.ndarray, np.ndarray] | None,
        by_pair: tuple[np.ndarray, np.ndarray] | None,
        wetted: dict[tuple[int, int], float],
        unit: float,
    ) -> None: ...
