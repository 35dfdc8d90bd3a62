"""The coincidence types, against their definition and a search through all symmetries."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from petsc_pdas.physics.coincidence import COINCIDENCE_TYPES, classify_coincidence
from petsc_pdas.physics.crystals import to_quaternions

CUBIC = Rotation.create_group("O")

# These are the textbooks' angles in degrees, and axes.
TYPES = {
    "3": (60, "111"), "5": (36.87, "100"), "7": (38.21, "111"), "9": (38.94, "110"), "11": (50.48, "110"),
    "13a": (22.62, "100"), "13b": (27.80, "111"), "15": (48.19, "210"), "17a": (28.07, "100"), "17b": (61.93, "221"),
    "19a": (26.53, "110"), "19b": (46.83, "111"), "21a": (21.79, "111"), "21b": (44.42, "211"), "23": (40.46, "311"),
    "25a": (16.26, "100"), "25b": (51.68, "331"), "27a": (31.59, "110"), "27b": (35.43, "210"), "29a": (43.60, "100"),
    "29b": (46.40, "221"),
}  # fmt: skip


def rotation_of(name):
    degrees, digits = TYPES[name]
    axis = np.array([int(digit) for digit in digits])
    return Rotation.from_rotvec(np.radians(degrees) * axis / np.linalg.norm(axis))


def classify(first, second):
    return classify_coincidence(to_quaternions(first), to_quaternions(second))


def test_every_lattice_up_to_29_is_found_with_its_sigma():
    # Σ is the least common denominator of the rotation's matrix.
    rotations = Rotation.from_quat(list(combinations_with_replacement(range(10), 4))[1:])
    multiples = np.arange(1, 30)[:, None, None] * rotations.as_matrix().reshape(-1, 9)
    is_whole = (np.abs(multiples - multiples.round()) < 1e-9).all(axis=2)
    sigmas = is_whole.argmax(axis=0) + 1
    found = classify(Rotation.identity(len(rotations)), rotations)[sigmas > 1]
    assert [int(name[5:].rstrip("ab")) for name in found] == sigmas[sigmas > 1].tolist()
    assert set(found) == set(COINCIDENCE_TYPES)


@given(st.sampled_from(list(TYPES)), st.integers(0, 2**31))
def test_a_type_is_found_in_any_frame_and_either_order(name, seed):
    first = Rotation.random(24, random_state=seed)
    second = first * CUBIC[seed % 24] * rotation_of(name) * CUBIC
    assert set(classify(first, second)) == set(classify(second, first)) == {f"sigma{name}"}


def test_random_pairs_agree_with_a_search_through_all_symmetries():
    first, second = Rotation.random(4000, random_state=1), Rotation.random(4000, random_state=2)
    relative = (first.inv() * second).as_quat()
    expected = np.full(4000, "", dtype="U8")
    for name in [*reversed(TYPES), "1"]:
        exact = Rotation.identity() if name == "1" else rotation_of(name)
        equivalents = np.vstack([(symmetry * exact * CUBIC).as_quat() for symmetry in CUBIC])
        degrees = np.degrees(2 * np.arccos(np.abs(relative @ equivalents.T).max(axis=1)))
        expected[degrees <= 15 / np.sqrt(int(name.rstrip("ab")))] = "" if name == "1" else f"sigma{name}"
    assert classify(first, second).tolist() == expected.tolist()
    assert np.mean(expected == "sigma3") == pytest.approx(0.0176, abs=0.006)


def test_a_grain_without_an_orientation_is_of_no_type():
    twin = to_quaternions(rotation_of("3"))
    assert classify_coincidence(twin, np.full((1, 4), np.nan)).tolist() == [""]
    assert classify_coincidence(twin[:0], twin[:0]).tolist() == []
