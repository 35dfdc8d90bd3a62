"""Label images and voxel arrays, stretched over the mesh's bounding box.

Arrays are indexed as images are: [row, column] with the top row first, or [layer, row, column].
"""

from pathlib import Path

import numpy as np

from ..errors import InputError, notify
from ..limits import require_memory
from ..mesh.mesh import Mesh
from ..text import require_file

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif")


def read_image(path: Path) -> tuple[np.ndarray, bool]:
    """One integer per pixel, and whether the integers are colours. The pages of a TIFF are layers."""
    from PIL import Image, ImageOps, ImageSequence

    require_file(path)
    try:
        with Image.open(path) as image:
            require_memory(24 * image.width * image.height * getattr(image, "n_frames", 1), f"reading {path}")
            coloured = len(image.getbands()) > 1
            pages = [ImageOps.exif_transpose(page) for page in ImageSequence.Iterator(image)]
            pixels = np.array([np.asarray(page.convert("RGBA") if coloured else page) for page in pages])
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image: {error}") from None
    if coloured:
        pixels = np.where(pixels[..., 3] == 0, 1 << 24, pixels[..., :3] @ np.array([1 << 16, 1 << 8, 1]))
    return (pixels[0] if len(pixels) == 1 else pixels), coloured


def colour_name(code: int) -> str:
    return "transparent" if code >> 24 else f"#{code:06x}"


def labels_at_nodes(voxels: np.ndarray, mesh: Mesh, source: str) -> np.ndarray:
    if voxels.ndim != mesh.points.shape[1]:
        raise InputError(f"{source} is a {voxels.ndim}D image, but the mesh lies in {mesh.points.shape[1]}D")
    low, sides = mesh.bounds
    by_axis = np.flip(voxels, axis=-2).T
    where = ((mesh.points - low) / sides * by_axis.shape + 1e-9).astype(int)
    labels = by_axis[tuple(np.minimum(where, np.array(by_axis.shape) - 1).T)]
    _, pixels = np.unique(voxels, return_counts=True)
    if np.count_nonzero(pixels < 0.02 * pixels.mean() + 4) > len(pixels) / 2:
        notify(
            f"most of the {len(pixels)} labels of {source} cover only a few pixels: is it anti-aliased, or "
            "a photograph?"
        )
    missed = len(pixels) - len(np.unique(labels))
    if missed:
        notify(f"{missed} labels of {source} fall on no node and are lost: a finer mesh keeps them")
    return labels
