"""Read pictures and TIFF stacks as labels.

The decoders here return pixels of shape (layers, rows, columns, channels), with the top row first. The last axis has
grey, grey and alpha, RGB or RGBA.
"""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError, notify
from ...options import Given, parse_option_numbers
from ...parallel.limits import require_memory
from ...physics.units import METRES, parse_length_unit
from ..text.decoding import require_file
from .image_checks import describe_shading
from .labels import BYTES_PER_VOXEL, Voxels

# For each TIFF orientation: whether rows and columns change places, and then whether rows and columns are reversed
_TIFF_ORIENTATIONS = {
    1: (False, False, False),
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
_UPRIGHT = 1
_WHITE_IS_ZERO = 0  # these two are values of TIFF's photometric interpretation
_PALETTE = 3


def read_image(path: Path, threshold: Given, channel: str | None) -> Voxels:
    """Read an image, with a label for each value or colour, or for each range of grey between the thresholds.

    Without a ``threshold``, an image that looks shaded is refused. The threshold "none" accepts it. ``channel`` chooses
    one of a TIFF's channels, counted from 1.
    """
    pixels, scale = decode_image(path, channel)
    if len(pixels) == 1:
        pixels = pixels[0]
    n_channels = pixels.shape[-1]

    if threshold not in (None, "none"):
        n_colours = 3 if n_channels > 2 else 1  # alpha does not count
        grey = pixels[..., :n_colours].mean(axis=-1)
        return Voxels.from_image(apply_thresholds(grey, threshold), **scale)

    is_coloured = n_channels > 1
    if is_coloured:
        voxels = _label_colours(path, pixels, scale)
    else:
        voxels = Voxels.from_image(pixels[..., 0], **scale)

    if threshold is None:
        doubt = describe_shading(voxels.labels, shallow=is_coloured or pixels.itemsize == 1)
        if doubt:
            raise InputError(
                f"{path} {doubt}: it has soft (anti-aliased) edges, or is a photograph. {threshold_advice(pixels)}"
            )
    return voxels


def threshold_advice(values: np.ndarray) -> str:
    """Return a sentence that suggests a threshold in the middle of these values' range."""
    middle = (float(values.min()) + float(values.max())) / 2
    return f"Choose the phases with -threshold, such as {middle:.4g}; or say -threshold none if every value is one"


def apply_thresholds(values: np.ndarray, threshold: Given) -> np.ndarray:
    """Return the label 0 below the lowest threshold, 1 from there to the next, and so on."""
    return np.digitize(values, sorted(parse_option_numbers("threshold", threshold)))


def decode_image(path: Path, channel: str | None) -> tuple[np.ndarray, dict]:
    """Return the pixels, and what the file says of its scale, as keywords for ``Voxels``."""
    require_file(path)
    try:
        if path.suffix.lower().startswith(".tif"):
            return _read_tiff(path, channel)
        return _read_picture(path), {}
    except InputError:
        raise
    except Exception as error:  # the decoders raise many kinds
        raise InputError(f"{path} cannot be read as an image: {error}") from None


def _label_colours(path: Path, pixels: np.ndarray, scale: dict) -> Voxels:
    """Pack each colour into one integer. All wholly transparent pixels share a label, above those of the colours."""
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        raise InputError(f"{path} has colours that are not 8 or 16 bits deep: choose the phases with -threshold")

    bits = 8 * pixels.itemsize
    n_channels = pixels.shape[-1]
    rgb_channels = [0, 1, 2] if n_channels > 2 else [0, 0, 0]
    place_values = 1 << (bits * np.array([2, 1, 0]))
    codes = pixels[..., rgb_channels].astype(np.int64) @ place_values
    if n_channels in (2, 4):  # the last one is alpha
        codes = np.where(pixels[..., -1] == 0, 1 << (3 * bits), codes)

    def name_colour(code: int) -> str:
        if code >> (3 * bits):
            return "transparent"
        n_digits = 3 * bits // 4
        return f"#{code:0{n_digits}x}"

    return Voxels.from_image(codes, name=name_colour, **scale)


def _read_picture(path: Path) -> np.ndarray:
    """Decode a picture with Pillow, and turn it the right way up. A single frame with a palette gives its indices."""
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        n_frames = getattr(image, "n_frames", 1)
        require_memory(BYTES_PER_VOXEL * image.width * image.height * n_frames, f"reading {path}")

        is_coloured = len(image.getbands()) > 1 or (image.mode == "P" and n_frames > 1)
        if is_coloured and any(";16" in str(tile[3]) for tile in image.tile):
            notify(f"{path} has 16-bit colours, cut here to 8 bits, so labels may merge: use an uncompressed TIFF")
        if image.mode == "P" and not is_coloured:
            _warn_of_repeated_colours(path, np.asarray(image), np.asarray(image.convert("RGB")))

        pages = [ImageOps.exif_transpose(page) for page in ImageSequence.Iterator(image)]
        return np.array([np.atleast_3d(page.convert("RGBA") if is_coloured else page) for page in pages])


def _warn_of_repeated_colours(path: Path, indices: np.ndarray, colours: np.ndarray) -> None:
    """Warn if several of the palette indices in use show the same colour."""
    used, first_pixels = np.unique(indices, return_index=True)
    used_colours = colours.reshape(indices.size, -1)[first_pixels]
    n_colours = len(np.unique(used_colours, axis=0))
    if n_colours < len(used):
        notify(
            f"{path} shows {n_colours} colours, but its {len(used)} palette indices are used as the phases: save it "
            "as RGB to go by colour"
        )


def _read_tiff(path: Path, channel: str | None) -> tuple[np.ndarray, dict]:
    """Decode a TIFF, turn it the right way up, and read its scale."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        page = file.pages[0]
        stacks = [other for other in file.series if not other.keyframe.is_reduced]
        if not stacks:
            stacks = [series]
        if any((other.shape, other.dtype) != (series.shape, series.dtype) for other in stacks):
            raise InputError(f"{path} holds {len(stacks)} images of different kinds: save the one that you want")
        require_memory(BYTES_PER_VOXEL * len(stacks) * np.prod(series.shape, dtype=float), f"reading {path}")

        axes = "I" + series.axes  # the first runs over the stacks
        orientation = int(page.tags["Orientation"].value) if "Orientation" in page.tags else _UPRIGHT
        swap_axes, flip_rows, flip_columns = _TIFF_ORIENTATIONS[orientation]
        scale = _read_scale(path, file, page, swap_axes)

        try:
            pixels = np.array([other.asarray() for other in stacks])
        except (ValueError, KeyError, ImportError, NotImplementedError):  # a compression that tifffile cannot decode
            pixels, axes = _read_tiff_with_pillow(path, axes, (len(stacks), *series.shape))
            swap_axes, flip_rows, flip_columns = _TIFF_ORIENTATIONS[_UPRIGHT]  # Pillow has turned it already
        else:
            if page.photometric == _WHITE_IS_ZERO and (pixels.dtype == bool or pixels.dtype == np.uint8):
                pixels = ~pixels
            if page.photometric == _PALETTE:
                _warn_of_repeated_colours(path, pixels, page.colormap.T[pixels.astype(int)])

    pixels = _arrange_in_layers(path, pixels, axes, channel)
    if swap_axes:
        pixels = pixels.swapaxes(1, 2)
    if flip_rows:
        pixels = pixels[:, ::-1]
    if flip_columns:
        pixels = pixels[:, :, ::-1]
    if "spacing" in scale and len(pixels) == 1:
        scale["spacing"] = scale["spacing"][:2]
    return pixels, scale


def _read_tiff_with_pillow(path: Path, axes: str, shape: tuple[int, ...]) -> tuple[np.ndarray, str]:
    """Return the pixels and the letters of their axes. The ``axes`` and ``shape`` are those that tifffile reports."""
    pages = _read_picture(path)
    outer = [(name, size) for name, size in zip(axes, shape) if name not in "YXS"]
    outer_axes = "".join(name for name, _ in outer)
    outer_shape = [size for _, size in outer]
    return pages.reshape(*outer_shape, *pages.shape[1:]), outer_axes + "YXS"


def _arrange_in_layers(path: Path, pixels: np.ndarray, axes: str, channel: str | None) -> np.ndarray:
    """Take one channel of a TIFF's array, and give it the shape (layers, rows, columns, colours).

    ``axes`` has tifffile's letter for each axis: Y for rows, X for columns, S for the samples of a colour, C for
    channels and T for time.
    """
    if "C" in axes:
        n_channels = pixels.shape[axes.index("C")]
        if channel is None or channel not in [str(k + 1) for k in range(n_channels)]:
            raise InputError(f"{path} has {n_channels} channels: choose one with -initial_field 1 to {n_channels}")
        pixels = pixels.take(int(channel) - 1, axes.index("C"))
        axes = axes.replace("C", "")
    if "S" not in axes:
        pixels = pixels[..., None]
        axes += "S"

    pixels = np.moveaxis(pixels, [axes.index(name) for name in "YXS"], [-3, -2, -1])
    outer_axes = [name for name in axes if name not in "YXS"]
    stacked_axes = [name for name, size in zip(outer_axes, pixels.shape) if size > 1]
    if len(stacked_axes) > 1:
        raise InputError(f"{path} is a hyperstack with the axes {axes[1:].rstrip('S')}: save one volume of it")
    if stacked_axes == ["T"]:
        notify(f"the frames of {path} are times, but are taken as layers")
    return pixels.reshape(-1, *pixels.shape[-3:])


def _read_scale(path: Path, file: Any, page: Any, swap_axes: bool) -> dict:
    """Return a TIFF's spacing and unit, as keywords for ``Voxels``.

    A unit counts only from ImageJ or OME. Other programs write dots per inch, which give just the proportions. Each
    axis may have its own unit, and all are converted to that of x.
    """
    resolutions = [page.tags[name].value if name in page.tags else (1, 1) for name in ("XResolution", "YResolution")]
    spacing = [length / count if count and length else 1.0 for count, length in resolutions]

    imagej = file.imagej_metadata or {}
    unit_names = [str(imagej.get(key, imagej.get("unit", "pixel"))) for key in ("unit", "yunit", "zunit")]
    physical = unit_names[0] not in ("pixel", "pixels", "")
    spacing.append(imagej.get("spacing", 1.0 if physical else spacing[0]))

    if file.is_ome:
        ome = next(node for node in ElementTree.fromstring(file.ome_metadata).iter() if node.tag.endswith("Pixels"))
        if "PhysicalSizeX" in ome.attrib:
            keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
            keys = [key if key in ome.attrib else "PhysicalSizeX" for key in keys]
            spacing = [float(ome.attrib[key]) for key in keys]
            unit_names = [ome.get(f"{key}Unit", "µm") for key in keys]
            physical = unit_names[0] not in ("pixel", "reference frame")

    units = [parse_length_unit(name) for name in unit_names]
    dim = 3 if len(file.pages) > 1 or "Z" in file.series[0].axes else 2
    if physical and len(set(unit_names[:dim])) > 1:
        if None in units[:dim]:
            raise InputError(
                f"{path} has the units {', '.join(unit_names[:dim])} on its axes: save it with a single one"
            )
        spacing = [step * METRES.get(unit or "", 1) / METRES[str(units[0])] for step, unit in zip(spacing, units)]
    spacing = [float(f"{abs(step):.12g}") for step in spacing]  # this removes the round-off of that conversion

    axis_order = [1, 0, 2] if swap_axes else [0, 1, 2]
    return {"spacing": np.array(spacing)[axis_order], "physical": physical, "unit": units[0]}
