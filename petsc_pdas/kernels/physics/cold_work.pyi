import numpy as np

from ..solver.terms import LinearTerm, PairLaw
from ..structures import Table

class Stiffened(PairLaw):
    def __init__(self, law: PairLaw | None, level: np.ndarray, share: float) -> None: ...

class Reciprocal(PairLaw):
    def __init__(self, law: PairLaw | None) -> None: ...

class ScaledTerm(LinearTerm):
    def __init__(self, term: LinearTerm, factor: float) -> None: ...

def average_by_node(table: Table, by_phase: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]: ...
