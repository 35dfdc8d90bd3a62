import numpy as np

from ..solver.terms import PairLaw
from ..structures import Table

def compute_shortfalls(support: Table, tensions: PairLaw | None) -> np.ndarray: ...
def find_wetted_pairs(support: Table, tensions: PairLaw | None) -> np.ndarray: ...
