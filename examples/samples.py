"""Write the sample files of the how-to pages into the current folder: python examples/samples.py

They stand in for measurements. Both are Voronoi cells, with one colour or label for each.
"""

import numpy as np
import tifffile
from PIL import Image
from scipy.spatial import cKDTree

rng = np.random.default_rng(0)


def cells(count: int, *shape: int) -> np.ndarray:
    """For each pixel, the number of the nearest of so many random points."""
    return cKDTree(rng.random((count, len(shape))) * shape).query(np.moveaxis(np.indices(shape), 0, -1))[1]


grains = cells(1500, 512, 512)
colours = rng.choice(2**24, 1500, replace=False)[grains]
Image.fromarray(np.dstack([colours >> 16, colours >> 8, colours]).astype("u1")).save("grains.png")
tifffile.imwrite("scan.tif", cells(5, 40, 40, 40).astype("u1"))
print("Wrote grains.png, a map of 1,500 grains, and scan.tif, a stack of images of 5 bubbles")
