"""Write the sample files of the how-to pages into the current folder: python examples/samples.py

They stand in for measurements. The pictures are Voronoi cells, with one colour or label for each.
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

calibration = {"imagej": True, "resolution": (5, 5), "metadata": {"unit": "micron"}}  # pixels of 0.2 µm
tifffile.imwrite("rolled.tif", cells(40, 352, 160).repeat(3, axis=1).astype("u2") + 1, **calibration)
labels = np.unique(tifffile.imread("rolled.tif"))
angles = [35, 45, 0] + rng.normal(0, 12, (len(labels), 3))  # around the brass texture
rows = np.c_[labels, angles % 360, rng.uniform(0.14, 0.18, len(labels))]
header = "grain,phi1 (deg),Phi (deg),phi2 (deg),stored energy (MJ/m3)"
np.savetxt("rolled.csv", rows, ["%d"] + ["%.3f"] * 4, ",", header=header, comments="")
with open("furnace.csv", "w", encoding="utf-8") as log:
    log.write("time (min),temperature (°C)\n0,20\n30,400\n33,400\n40,20\n")
print("Wrote grains.png, a map of 1,500 grains; scan.tif, a stack of images of 5 bubbles;")
print("and rolled.tif, a map of a rolled sheet, with its grains in rolled.csv and a log in furnace.csv")
