"""Additive noise, sampled exactly.

Floating-point noise leaks its centre through the low bits of the sum. Here the noise b is a real
vector, a fixed function of real uniform numbers. Ball arithmetic encloses centre + b, and digits
are drawn until the enclosure lies in one cell of a grid that depends on the scale alone. The
cell, and the float nearest to it, are functions of the real vector centre + b. So the release is
post-processing of the ideal mechanism, and has exactly its privacy.
"""

import math
import sys
from collections.abc import Callable

import numpy as np
from flint import arb

from lipext._trusted.noise.balls import Uniforms
from lipext._trusted.noise.entropy import Entropy
from lipext._types import Array
from lipext._validation import count, positive

#: The grid's spacing is the largest power of two that is at most scale·2**-GRID_BITS.
GRID_BITS = 30

#: The least positive float is 2 to this power.
_SMALLEST_EXPONENT = -1074


def add_laplace(center: Array, scale: float, entropy: Entropy) -> Array:
    """Return `center` plus noise with density proportional to exp(−‖b‖₂/scale).

    Moving the centre by Δ changes the density of the sum by a factor of at most exp(‖Δ‖₂/scale),
    by the triangle inequality. For ε-DP the caller owes a public `scale` of at least the centre's
    ℓ2 sensitivity over ε. The noise's norm is Gamma(d, scale).
    """
    dim = np.size(center)
    uniforms = Uniforms(_isotropic_uniforms(dim), entropy)
    return _add(center, scale, uniforms, lambda balls: _isotropic(dim, balls))


def add_cube(center: Array, scale: float, entropy: Entropy) -> Array:
    """Return `center` plus noise with density proportional to exp(−‖b‖∞/scale).

    The proof is that of `add_laplace`, and the caller owes the same for the ℓ∞ sensitivity.
    """
    return _add(center, scale, Uniforms(2 * np.size(center) + 1, entropy), _cube)


def add_coordinate_laplace(center: Array, scale: float, entropy: Entropy) -> Array:
    """Return `center` plus noise with density proportional to exp(−‖b‖₁/scale).

    The proof is that of `add_laplace`, and the caller owes the same for the ℓ1 sensitivity.
    """
    return _add(center, scale, Uniforms(2 * np.size(center), entropy), _coordinatewise)


def draw_laplace(dim: int, scale: float, entropy: Entropy, euclidean: int | None = None) -> Array:
    """Return floats within 2⁻⁵⁰·(their norm + scale) of an exact Laplace vector.

    Its density is proportional to exp(−(‖first `euclidean` entries‖₂ + ‖the rest‖₁)/scale), and is
    isotropic by default. Each entry is a ball's midpoint, rounded with relative error at most 2⁻⁵²,
    and the radii sum to at most 2⁻⁵²·scale. The caller owes secrecy, since this vector is not on a
    grid, and must charge the stated distance to the accuracy of whatever it computes from it.
    """
    dim, scale = count("dim", dim), positive("scale", scale)
    first = dim if euclidean is None else min(euclidean, dim)
    used = _isotropic_uniforms(first) if first else 0

    def attempt(balls: list[arb]) -> list[float] | None:
        noise = (_isotropic(first, balls[:used]) if first else []) + _coordinatewise(balls[used:])
        if not sum(entry.rad() for entry in noise) < 2.0**-53:
            return None
        return [float(entry.mid() * scale) for entry in noise]

    return np.array(Uniforms(used + 2 * (dim - first), entropy).decide(attempt))


def grid_exponent(scale: float) -> int:
    """Return e such that noise of this scale is released on the multiples of 2**e."""
    return max(math.frexp(scale)[1] - 1 - GRID_BITS, _SMALLEST_EXPONENT)


def _isotropic_uniforms(dim: int) -> int:
    return 2 * (dim // 2 + 1) + (dim + 1) // 2


def _isotropic(dim: int, uniforms: list[arb]) -> list[arb]:
    """Return √(χ² with d + 1 degrees)·N(0, I), whose density is proportional to exp(−‖b‖₂)."""
    pairs = dim // 2 + 1
    normals = []
    for length, turn in zip(uniforms[:pairs], uniforms[pairs : 2 * pairs], strict=True):
        radius = (-2 * length.log()).sqrt()
        sine, cosine = (2 * turn).sin_cos_pi()
        normals += [radius * cosine, radius * sine]
    chi_square = 2 * _gamma(uniforms[2 * pairs :])
    if dim % 2 == 0:
        chi_square += normals[dim] * normals[dim]
    chi = chi_square.sqrt()
    return [chi * normal for normal in normals[:dim]]


def _cube(uniforms: list[arb]) -> list[arb]:
    """Return Gamma(d + 1) times a uniform point of [−1, 1]ᵈ.

    Its density at b is proportional to the integral of r^d·e^(−r)·r^(−d) over r ≥ ‖b‖∞.
    """
    dim = len(uniforms) // 2
    radius = _gamma(uniforms[dim:])
    return [radius * (2 * uniform - 1) for uniform in uniforms[:dim]]


def _coordinatewise(uniforms: list[arb]) -> list[arb]:
    """Return differences of two exponentials, which are Laplace."""
    return [(a / b).log() for a, b in zip(uniforms[::2], uniforms[1::2], strict=True)]


def _gamma(uniforms: list[arb]) -> arb:
    """Return a sum of one exponential for each uniform."""
    return -math.prod(uniforms, start=arb(1)).log()


def _add(
    center: Array, scale: float, uniforms: Uniforms, law: Callable[[list[arb]], list[arb]]
) -> Array:
    """Return the grid point nearest to center + scale·law(uniforms), as floats."""
    scale = positive("scale", scale)
    point = np.asarray(center, dtype=np.float64)
    entries = point.ravel().tolist()
    if not all(map(math.isfinite, entries)):
        raise ValueError("the centre of the noise must be finite")
    exponent = grid_exponent(scale)
    spacing = math.ldexp(1.0, exponent)
    # Splitting off whole cells is exact, and keeps the precision needed independent of the centre.
    offsets = [math.fmod(entry, spacing) for entry in entries]

    def attempt(balls: list[arb]) -> list[int] | None:
        steps = []
        for offset, noise in zip(offsets, law(balls), strict=True):
            step = ((noise * scale + offset) / spacing + 0.5).floor().unique_fmpz()
            if step is None:
                return None
            steps.append(int(step))
        return steps

    released = [
        _nearest_float(_cells(entry - offset, exponent) + step, exponent)
        for entry, offset, step in zip(entries, offsets, uniforms.decide(attempt), strict=True)
    ]
    return np.array(released, dtype=np.float64).reshape(point.shape)


def _cells(multiple: float, exponent: int) -> int:
    """Return the integer multiple/2**exponent."""
    numerator, denominator = multiple.as_integer_ratio()
    return (numerator << max(-exponent, 0)) // (denominator << max(exponent, 0))


def _nearest_float(cells: int, exponent: int) -> float:
    """Return the finite float nearest to cells·2**exponent."""
    try:
        return (cells << max(exponent, 0)) / (1 << max(-exponent, 0))
    except OverflowError:
        return sys.float_info.max if cells > 0 else -sys.float_info.max
