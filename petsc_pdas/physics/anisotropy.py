"""Describe how a tension depends on the unit normal n of a boundary, in a crystal's axes.

The tension's factor is 1 + N(n), where N is a homogeneous polynomial of an even degree d. Such polynomials are just the
sums of spherical harmonics up to that degree with N(−n) = N(n), and a rotation turns one into another. A *polynomial*
is an array of shape (d + 1, d + 1), whose entry [k, j] is the coefficient of x^(d − j − k)·y^j·z^k.
"""

from functools import cache

import numpy as np

MAX_DEGREE = 16  # as in ``kernels/vector/inclination.hpp``

# The energy is convex up to these |δ|, in 3D and so in every plane. Its stiffness first vanishes in the plane z = 0.
CONVEX_LIMIT_DIVISOR = {"cubic": 15, "hexagonal": 35}

_PHASES_PER_BATCH = 256


def build_polynomial(anisotropy: float | np.ndarray, crystal: str) -> np.ndarray:
    """Return N for a crystal's standard form with the strength δ. A polynomial is returned as it is."""
    if isinstance(anisotropy, np.ndarray):
        return anisotropy
    if crystal == "hexagonal":
        # This is the real part of (x + iy)⁶.
        polynomial = np.zeros((7, 7))
        polynomial[0, ::2] = 1, -15, 15, -1
    else:
        # This is 4·(x⁴ + y⁴ + z⁴) − 3·(x² + y² + z²)².
        polynomial = np.zeros((5, 5))
        polynomial[::2, ::2] = [[1, -6, 1], [-6, -6, 0], [1, 0, 0]]
    return anisotropy * polynomial


def spread_normals(count: int, dim: int) -> np.ndarray:
    """Return unit vectors that are spread evenly over half of a circle or a sphere, with shape (count, 3)."""
    k = np.arange(count)
    height = (k + 0.5) / count if dim == 3 else np.zeros(count)
    azimuth = np.pi * (1 + np.sqrt(5)) * k if dim == 3 else np.pi * k / count
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])


def _list_powers(degree: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers of z and of y in each monomial of this degree, ordered by z and then by y."""
    z, y = np.indices((degree + 1 if dim == 3 else 1, degree + 1)).reshape(2, -1)
    return z[y + z <= degree], y[y + z <= degree]


def _evaluate_monomials(normals: np.ndarray, degree: int, dim: int) -> np.ndarray:
    """Return a row of monomials for each of the normals, which have shape (n, 3)."""
    z, y = _list_powers(degree, dim)
    powers = [np.vander(component, degree + 1, increasing=True) for component in normals.T]
    return powers[0][:, degree - y - z] * powers[1][:, y] * powers[2][:, z]


def evaluate(polynomial: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the polynomial's value at each of the normals, which have shape (n, 3)."""
    degree = len(polynomial) - 1
    return (_evaluate_monomials(normals, degree, 3) * polynomial[_list_powers(degree, 3)]).sum(axis=1)


def fit_polynomial(normals: np.ndarray, values: np.ndarray, degree: int, dim: int) -> np.ndarray:
    """Return the polynomial that is closest to these values. In 2D, it has no z."""
    polynomial = np.zeros((degree + 1, degree + 1))
    monomials = _evaluate_monomials(normals, degree, dim)
    polynomial[_list_powers(degree, dim)] = np.linalg.lstsq(monomials, values, rcond=None)[0]
    return polynomial


def _differentiate(polynomial: np.ndarray) -> list[np.ndarray]:
    """Return the derivatives along x, y and z. The array may have further axes in front."""
    degree = polynomial.shape[-1] - 1
    z, y = np.indices((degree + 1, degree + 1))
    along_x = polynomial * (degree - y - z)
    return [along_x[..., :-1, :-1], (polynomial * y)[..., :-1, 1:], (polynomial * z)[..., 1:, :-1]]


def stiffness_range(polynomial: np.ndarray, normals: np.ndarray, dim: int) -> tuple[float, float]:
    """Return the least and the largest stiffness a + a″ at these normals, where a is 1 + N.

    The derivative is by the angle, in the plane z = 0 in 2D, and in any plane in 3D. The energy is convex if the
    stiffness is nowhere negative.
    """
    degree = len(polynomial) - 1
    hessian = np.array(
        [[evaluate(part, normals) for part in _differentiate(row)] for row in _differentiate(polynomial)]
    )
    level = np.cross([0.0, 0.0, 1.0], normals)
    level /= np.linalg.norm(level, axis=1, keepdims=True)
    tangents = np.array([level, np.cross(normals, level)][: dim - 1])

    curvatures = np.linalg.eigvalsh(np.einsum("sna,abn,tnb->nst", tangents, hessian, tangents))
    stiffness = 1 + (1 - degree) * evaluate(polynomial, normals)[:, None] + curvatures
    return float(stiffness.min()), float(stiffness.max())


@cache
def _build_interpolation(degree: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some normals, and the matrix that turns a polynomial's values there into its coefficients."""
    normals = spread_normals(2 * len(_list_powers(degree, dim)[0]), dim)
    return normals, np.linalg.pinv(_evaluate_monomials(normals, degree, dim))


def rotate_derivatives(polynomial: np.ndarray, rotations: np.ndarray, dim: int) -> np.ndarray:
    """Return the coefficients of each crystal's ∇N in the sample's axes, with shape (n_crystals, n_monomials, dim).

    ``rotations`` has shape (n_crystals, 3, 3), with a crystal's axes in its columns. In 2D, the normals have z = 0.
    """
    degree = len(polynomial) - 1
    normals, interpolation = _build_interpolation(degree, dim)
    z, y = _list_powers(degree, dim)
    rotated = np.zeros((len(rotations), degree + 1, degree + 1))
    for first in range(0, len(rotations), _PHASES_PER_BATCH):
        batch = slice(first, first + _PHASES_PER_BATCH)
        values = evaluate(polynomial, (normals @ rotations[batch]).reshape(-1, 3))
        # Each crystal is summed alone, so that no digit depends on which others are rotated with it.
        rotated[batch, z, y] = (values.reshape(-1, 1, len(normals)) * interpolation).sum(axis=2)

    z, y = _list_powers(degree - 1, dim)
    return np.stack([derivative[:, z, y] for derivative in _differentiate(rotated)[:dim]], axis=2)
