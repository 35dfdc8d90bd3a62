"""Write the sample files of the how-to pages into the current folder: python examples/samples.py

They stand in for measurements. The pictures are Voronoi cells, with one colour or label for each.
"""

import numpy as np
import tifffile
from PIL import Image
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

rng = np.random.default_rng(0)


def make_voronoi_labels(n_cells: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return an image of this shape, in which each pixel has the number of the nearest of some random points."""
    centres = rng.random((n_cells, len(shape))) * shape
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    _, labels = cKDTree(centres).query(pixels)
    return labels


def write_grain_map() -> None:
    """Write a picture in which each grain has a colour of its own."""
    n_grains = 1500
    labels = make_voronoi_labels(n_grains, (512, 512))
    palette = rng.choice(2**24, n_grains, replace=False)  # Each colour is a number 0xRRGGBB.
    colours = palette[labels]
    red = (colours >> 16) & 0xFF
    green = (colours >> 8) & 0xFF
    blue = colours & 0xFF
    Image.fromarray(np.dstack([red, green, blue]).astype(np.uint8)).save("grains.png")


def write_bubble_scan() -> None:
    """Write a stack of images, in which each bubble has a label."""
    labels = make_voronoi_labels(5, (40, 40, 40))
    tifffile.imwrite("scan.tif", labels.astype(np.uint8))


def make_rolled_orientations(shape: tuple[int, int]) -> Rotation:
    """Return the orientation of each pixel, row by row, of an fcc metal that was rolled along the rows."""
    n_grains = 60
    grain = make_voronoi_labels(n_grains, (3 * shape[0], shape[1]))[::3].ravel()

    # A grain lies near the brass, S, copper or Goss orientation, or near one that the sheet's symmetry makes of those.
    components = Rotation.from_euler("ZXZ", [[35, 45, 0], [59, 37, 63], [90, 35, 45], [0, 45, 0]], degrees=True)
    variants = Rotation.create_group("D2")[rng.integers(4, size=n_grains)]
    scatter = Rotation.from_rotvec(rng.normal(0, 8, (n_grains, 3)), degrees=True)
    means = scatter * variants * components[rng.choice(4, n_grains, p=[0.3, 0.4, 0.2, 0.1])]

    # Its lattice bends to and fro along the rows, and has subgrains that are turned more in some grains than in others.
    column = np.indices(shape)[1].ravel()
    bend = rng.normal(0, 1.5, (n_grains, 3))[grain] * np.sin(column / 12 + grain)[:, None]
    n_subgrains = len(grain) // 2
    subgrain = make_voronoi_labels(n_subgrains, shape).ravel()
    tilt = rng.normal(0, 1, (n_subgrains, 3))[subgrain] * rng.uniform(0.6, 2.8, n_grains)[grain, None]
    noise = rng.normal(0, 0.15, (len(grain), 3))
    return Rotation.from_rotvec(bend + tilt + noise, degrees=True) * means[grain]


def write_raw_scan() -> None:
    """Write an EBSD scan of cold-rolled nickel in EDAX's format, with points that are unindexed or wrongly indexed."""
    n_rows = 150
    n_columns = 200
    y, x = np.indices((n_rows, n_columns)).reshape(2, -1)
    orientations = make_rolled_orientations((n_rows, n_columns))

    # In EDAX's usual setting, the Euler angles have their x axis up on the map.
    angles = (Rotation.from_euler("z", -90, degrees=True) * orientations).as_euler("ZXZ") % (2 * np.pi)
    confidence = rng.uniform(0.3, 0.9, len(x))
    is_wrong = rng.random(len(x)) < 0.005
    angles[is_wrong] = rng.random((is_wrong.sum(), 3)) * [2 * np.pi, np.pi, 2 * np.pi]
    confidence[is_wrong] = 0.02
    is_unindexed = rng.random(len(x)) < 0.03
    angles[is_unindexed] = 4 * np.pi
    confidence[is_unindexed] = -1

    header = (
        "Phase 1\nMaterialName Nickel\nFormula Ni\nSymmetry 43\nLatticeConstants 3.52 3.52 3.52 90 90 90\n"
        f"GRID: SqrGrid\nXSTEP: 1\nYSTEP: 1\nNCOLS_ODD: {n_columns}\nNCOLS_EVEN: {n_columns}\nNROWS: {n_rows}"
    )
    image_quality = 100 * (confidence + 1)
    rows = np.column_stack([angles, x, y, image_quality, confidence, np.zeros(len(x))])
    np.savetxt("rolled.ang", rows, fmt="%8.5f %8.5f %8.5f %6.1f %6.1f %6.1f %6.3f %d", header=header)


def write_furnace_log() -> None:
    """Write the temperatures of a furnace that heats up, holds for three minutes, and cools."""
    with open("furnace.csv", "w", encoding="utf-8") as log:
        log.write("time (min),temperature (°C)\n0,20\n30,400\n33,400\n40,20\n")


write_grain_map()
write_bubble_scan()
write_furnace_log()
write_raw_scan()
print("Wrote grains.png, a map of 1,500 grains; scan.tif, a stack of images of 5 bubbles;")
print("rolled.ang, a raw EBSD scan of cold-rolled nickel; and furnace.csv, a log of its anneal")
