"""Pictures and TIFF stacks as labels."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError, notify
from ...options import Given, numbers
from ...parallel.limits import require_memory
from ...physics.units import METRES, length_unit
from ..text.decoding import require_file
from .image_checks import shades
from .labels import Voxels

# For each TIFF orientation: whether rows and columns change places, and then whether rows and columns are reversed
_TURNS = {1: (0, 0, 0), 2: (0, 0, 1), 3: (0, 1, 1), 4: (0, 1, 0),
          5: (1, 0, 0), 6: (1, 0, 1), 7: (1, 1, 1), 8: (1, 1, 0)}  # fmt: skip


def read_image(path: Path, threshold: Given, channel: str | None) -> Voxels:
    require_file(path)
    try:
        tiff = path.suffix.lower().startswith(".tif")
        pixels, scale = _read_tiff(path, channel) if tiff else (_read_picture(path), {})
    except InputError:
        raise
    except Exception as error:  # the decoders raise many kinds
        raise InputError(f"{path} cannot be read as an image: {error}") from None
    pixels, coloured = pixels[0] if len(pixels) == 1 else pixels, pixels.shape[-1] > 1
    if threshold not in (None, "none"):
        grey = pixels[..., : 3 if pixels.shape[-1] > 2 else 1].mean(axis=-1)
        return Voxels.of_image(thresholded(grey, threshold), **scale)
    if not coloured:
        voxels = Voxels.of_image(pixels[..., 0], **scale)
    elif pixels.dtype.kind != "u" or pixels.itemsize > 2:
        raise InputError(f"{path} has colours that are not 8 or 16 bits deep: choose the phases with -threshold")
    else:
        bits, alpha = 8 * pixels.itemsize, pixels.shape[-1] in (2, 4)
        channels = pixels[..., [0, 1, 2] if pixels.shape[-1] > 2 else [0, 0, 0]].astype(np.int64)
        codes = channels @ (1 << bits * np.array([2, 1, 0]))
        codes = np.where(pixels[..., -1] == 0, 1 << 3 * bits, codes) if alpha else codes
        voxels = Voxels.of_image(codes, **scale)
        voxels.name = lambda code: "transparent" if code >> 3 * bits else f"#{code:0{3 * bits // 4}x}"
    if threshold is None and (doubt := shades(voxels.labels, shallow=coloured or pixels.itemsize == 1)):
        raise InputError(
            f"{path} {doubt}: it has soft (anti-aliased) edges, or is a photograph. {threshold_advice(pixels)}"
        )
    return voxels


def threshold_advice(values: np.ndarray) -> str:
    middle = (float(values.min()) + float(values.max())) / 2
    return f"Choose the phases with -threshold, such as {middle:.4g}; or say -threshold none if every value is one"


def thresholded(values: np.ndarray, threshold: Given) -> np.ndarray:
    """0 below the lowest threshold, 1 from there to the next, and so on."""
    return np.digitize(values, sorted(numbers("threshold", threshold)))


def _read_picture(path: Path) -> np.ndarray:
    """Layers × rows × columns × channels, the right way up."""
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        require_memory(24 * image.width * image.height * getattr(image, "n_frames", 1), f"reading {path}")
        coloured = len(image.getbands()) > 1 or image.mode == "P" and getattr(image, "n_frames", 1) > 1
        if coloured and any(";16" in str(tile[3]) for tile in image.tile):
            notify(f"{path} has 16-bit colours, cut here to 8 bits, so labels may merge: use an uncompressed TIFF")
        if image.mode == "P" and not coloured:
            _note_palette(path, np.asarray(image), np.asarray(image.convert("RGB")))
        pages = [ImageOps.exif_transpose(page) for page in ImageSequence.Iterator(image)]
        return np.array([np.atleast_3d(page.convert("RGBA") if coloured else page) for page in pages])


def _note_palette(path: Path, indices: np.ndarray, colours: np.ndarray) -> None:
    used, first = np.unique(indices, return_index=True)
    distinct = len(np.unique(colours.reshape(indices.size, -1)[first], axis=0))
    if distinct < len(used):
        notify(
            f"{path} shows {distinct} colours, but its {len(used)} palette indices are used as the phases: save it "
            "as RGB to go by colour"
        )


def _read_tiff(path: Path, channel: str | None) -> tuple[np.ndarray, dict]:
    """As ``_read_picture``, and what the file says of its scale."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages[0]
        stacks = [other for other in file.series if not other.keyframe.is_reduced] or [series]
        if any((other.shape, other.dtype) != (series.shape, series.dtype) for other in stacks):
            raise InputError(f"{path} holds {len(stacks)} images of different kinds: save the one that you want")
        require_memory(24 * len(stacks) * np.prod(series.shape, dtype=float), f"reading {path}")
        axes, turn = "I" + series.axes, _TURNS[int(page.tags["Orientation"].value) if "Orientation" in page.tags else 1]
        scale = _scale(path, file, page, turn[0])
        try:
            pixels = np.array([other.asarray() for other in stacks])
        except (ValueError, KeyError, ImportError, NotImplementedError):  # a compression that it needs help with
            pixels, turn = _read_picture(path), _TURNS[1]
            outer = [(name, size) for name, size in zip(axes, (len(stacks), *series.shape)) if name not in "YXS"]
            axes = "".join(name for name, _ in outer) + "YXS"
            pixels = pixels.reshape(*(size for _, size in outer), *pixels.shape[1:])
        else:
            if page.photometric == 0 and (pixels.dtype == bool or pixels.dtype == np.uint8):  # 0 is white
                pixels = ~pixels
            if page.photometric == 3:
                _note_palette(path, pixels, page.colormap.T[pixels.astype(int)])
    pixels = _layers(path, pixels, axes, channel)
    pixels = pixels.swapaxes(1, 2) if turn[0] else pixels
    if "spacing" in scale and len(pixels) == 1:
        scale["spacing"] = scale["spacing"][:2]
    return pixels[:, :: -1 if turn[1] else 1, :: -1 if turn[2] else 1], scale


def _layers(path: Path, pixels: np.ndarray, axes: str, channel: str | None) -> np.ndarray:
    if "C" in axes:
        count = pixels.shape[axes.index("C")]
        if channel is None or channel not in [str(k + 1) for k in range(count)]:
            raise InputError(f"{path} has {count} channels: choose one with -initial_field 1 to {count}")
        pixels, axes = pixels.take(int(channel) - 1, axes.index("C")), axes.replace("C", "")
    if "S" not in axes:
        pixels, axes = pixels[..., None], axes + "S"
    pixels = np.moveaxis(pixels, [axes.index(name) for name in "YXS"], [-3, -2, -1])
    stacked = [name for name, size in zip((name for name in axes if name not in "YXS"), pixels.shape) if size > 1]
    if len(stacked) > 1:
        raise InputError(f"{path} is a hyperstack with the axes {axes[1:].rstrip('S')}: save one volume of it")
    if stacked == ["T"]:
        notify(f"the frames of {path} are times, but are taken as layers")
    return pixels.reshape(-1, *pixels.shape[-3:])


def _scale(path: Path, file: Any, page: Any, swapped: int) -> dict:
    """A unit counts only from ImageJ or OME. Other programs write dots per inch, which give just the proportions.
    Each axis may have its own unit; all are converted to that of x."""
    ratios = [page.tags[name].value if name in page.tags else (1, 1) for name in ("XResolution", "YResolution")]
    spacing = [length / count if count and length else 1.0 for count, length in ratios]
    imagej = file.imagej_metadata or {}
    names = [str(imagej.get(key, imagej.get("unit", "pixel"))) for key in ("unit", "yunit", "zunit")]
    physical = names[0] not in ("pixel", "pixels", "")
    spacing.append(imagej.get("spacing", 1.0 if physical else spacing[0]))
    if file.is_ome:
        about = next(node for node in ElementTree.fromstring(file.ome_metadata).iter() if node.tag.endswith("Pixels"))
        if "PhysicalSizeX" in about.attrib:
            keys = [f"PhysicalSize{axis if f'PhysicalSize{axis}' in about.attrib else 'X'}" for axis in "XYZ"]
            spacing, names = [float(about.attrib[key]) for key in keys], [about.get(f"{key}Unit", "µm") for key in keys]
            physical = names[0] not in ("pixel", "reference frame")
    units = [length_unit(name) for name in names]
    used = 3 if len(file.pages) > 1 or "Z" in file.series[0].axes else 2
    if physical and len(set(names[:used])) > 1:
        if None in units[:used]:
            raise InputError(f"{path} has the units {', '.join(names[:used])} on its axes: save it with a single one")
        spacing = [step * METRES.get(unit or "", 1) / METRES[str(units[0])] for step, unit in zip(spacing, units)]
    spacing = [float(f"{abs(step):.12g}") for step in spacing]  # without the rounding of that conversion
    return {"spacing": np.array(spacing)[[1, 0, 2] if swapped else [0, 1, 2]], "physical": physical, "unit": units[0]}
