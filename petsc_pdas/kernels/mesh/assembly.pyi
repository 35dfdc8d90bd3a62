import numpy as np

def assemble_edges(
    points: np.ndarray, cells: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...
