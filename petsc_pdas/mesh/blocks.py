"""A box's sites, cut into one block for each rank."""

from collections.abc import Callable

import numpy as np

from .box import Block

Profile = Callable[[Block, int], np.ndarray]  # the work in each layer of a block, along an axis


def bisected(block: Block, ranks: int, profile: Profile | None = None) -> np.ndarray:
    """Blocks of equal work, or without a profile of equal size. Each cut is across a longest side."""
    if ranks == 1:
        return block[None]
    shape = block[1] - block[0]
    axis, lower = len(shape) - 1 - int(shape[::-1].argmax()), ranks // 2
    before = np.r_[0, np.cumsum(np.ones(shape[axis]) if profile is None else profile(block, axis))]
    first, second = block.copy(), block.copy()
    first[1, axis] = second[0, axis] = block[0, axis] + np.abs(before - before[-1] * lower / ranks).argmin()
    return np.concatenate([bisected(first, lower, profile), bisected(second, ranks - lower, profile)])


def overlapping(blocks: np.ndarray, wanted: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Whether blocks share a site with wanted ones, which may stick out by a layer and then wrap around."""
    first, stop = blocks[..., 0, :], blocks[..., 1, :]
    overlaps = [
        np.minimum(stop + shift, wanted[..., 1, :]) > np.maximum(first + shift, wanted[..., 0, :])
        for shift in (-periods, 0, periods)
    ]
    return np.any(overlaps, axis=0).all(axis=-1)


def numbers(block: Block, along: list[np.ndarray]) -> np.ndarray:
    """A rank's numbers for the sites with these indices, which are broadcast against each other.

    The order is by layers, and within a layer along its diagonals. Each node then has as many neighbours before it
    as after it, which is the consistent ordering that over-relaxation needs. And no node is a neighbour of the one
    just before it, so the processor need not wait for that one's result.
    """
    shape = (block[1] - block[0]).tolist()
    x, *rest = ((index - first).astype(np.int32) for index, first in zip(along, block[0]))
    result = x + shape[0] * ((x + rest[0]) % shape[1]) if rest else x
    return result + shape[0] * shape[1] * rest[1] if len(rest) == 2 else result


def positions(block: Block, nodes: np.ndarray) -> list[np.ndarray]:
    """The inverse of ``numbers``."""
    shape = np.maximum(block[1] - block[0], 1)
    along = list(np.unravel_index(nodes, shape, "F"))
    if len(along) > 1:
        along[1] = (along[1] - along[0]) % shape[1]
    return [index + first for index, first in zip(along, block[0])]


def lattice_numbers(block: Block, along: list[np.ndarray]) -> np.ndarray:
    """``numbers`` for every combination of the indices, with x fastest."""
    return numbers(block, [index.reshape(-1, *[1] * axis) for axis, index in enumerate(along)]).ravel()
