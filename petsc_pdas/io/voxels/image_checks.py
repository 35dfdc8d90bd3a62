"""Signs that the values of an image are not what they are taken for: one label for each grain or phase."""

import numpy as np
from scipy import ndimage

from ...errors import notify
from .labels import Voxels

_FEW_LABELS = 8  # no more than this are never taken for shades
_LOOKED_AT = 2**22  # pixels
_LEAST_REGIONS, _THIN = 4, 0.15  # lines enclose so many regions, and have at most this share of their width


def _middle(labels: np.ndarray) -> np.ndarray:
    """A part of bounded size: of a volume, its middle layers."""
    side = int(_LOOKED_AT**0.5)
    sizes = side, side, _LOOKED_AT // (min(labels.shape[0], side) * min(labels.shape[1], side))
    return labels[tuple(slice(max((n - size) // 2, 0), (n + size) // 2) for n, size in zip(labels.shape, sizes))]


def shades(labels: np.ndarray, shallow: bool) -> str | None:
    """Why the values look like shades of grey or colour, if they do.

    The shades of a soft edge or a photograph form lines and specks, and seldom a solid patch. That is enough to tell
    in a ``shallow`` picture, of 8 bits or of colours. A deeper one may be a scan with many tiny grains. It has shades
    only if most pixels differ from the next, or if most specks lie between their neighbours, as on a slope.
    """
    if labels.ndim < 2 or min(labels.shape[:2]) < 3:
        return None
    labels = _middle(labels)
    around = [[labels[i : len(labels) - 2 + i, j : labels.shape[1] - 2 + j] for j in range(3)] for i in range(3)]
    centre = around[1][1]
    solid = np.unique(centre[np.logical_and.reduce([part == centre for row in around for part in row])])
    count = len(np.unique(labels))
    if count <= _FEW_LABELS or len(solid) >= count / 2 or centre.size <= min(10 * count, 500):
        return None
    sides = (around[0][1], around[2][1]), (around[1][0], around[1][2])
    noisy = np.mean([centre == one for one, _ in sides]) < 0.45
    sloping = np.any([(np.minimum(*pair) < centre) & (centre < np.maximum(*pair)) for pair in sides], axis=0)
    specks = ~np.isin(centre, solid)
    if noisy or shallow and centre.size > 10 * count or sloping[specks].sum() > 0.75 * specks.sum():
        return f"has {count} different values, of which only {len(solid)} fill a patch"
    return None


def warn_of_lines(voxels: Voxels, source: str) -> None:
    """Boundaries that are drawn as lines would become a phase, and the grains between them perhaps a single other."""
    labels = voxels.labels if voxels.labels.ndim < 3 else voxels.labels[:, :, voxels.labels.shape[2] // 2]
    if labels.ndim < 2:
        return
    labels = _middle(labels)
    pairs = (labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])
    edges = np.concatenate([side[one != other] for one, other in pairs for side in (one, other)])
    values, lengths = np.unique(edges, return_counts=True)
    for value, length in zip(*(part[lengths > 0.4 * len(edges)] for part in (values, lengths))):  # at most two
        line = labels == value
        sizes = np.bincount(ndimage.label(~line)[0].ravel())[1:]
        width = 2 * line.sum() / length
        if np.count_nonzero(width < _THIN * np.sqrt(sizes)) >= _LEAST_REGIONS and line.mean() < 0.3:
            notify(
                f"the label {voxels.name(int(value))} of {source} looks like boundaries drawn as lines, around "
                f"{len(sizes)} regions. It becomes a phase, and regions of one colour merge where they meet. For "
                "grains or bubbles, give each region its own label and let it grow over the lines, as scikit-image's "
                "label and expand_labels do"
            )
