"""The distribution of ν₁N₁² + ν₂N₂² for independent normals, with ν₁ + ν₂ = 1, by quadrature."""

from functools import cache

import numpy as np
from scipy import special

from ivtools._types import Array

_SINE_SQUARED = np.sin((np.arange(512) + 0.5) * np.pi / 1024) ** 2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_TAIL = 4.5  # standard deviations beyond which the normal density is ignored


def _radial_variances(smaller: Array) -> Array:
    return smaller[..., None] + (1 - 2 * smaller[..., None]) * _SINE_SQUARED


def survival(value: float, smaller: float) -> float:
    """The probability of exceeding `value` at mean zero. In polar form it is one integral."""
    return float(np.exp(-value / (2 * _radial_variances(np.array(smaller)))).mean())


def quantile(smaller: Array, level: float) -> Array:
    """The `level` quantile at mean zero, by Newton's method on the log survival function."""
    rates = 1 / (2 * _radial_variances(smaller))
    value = np.full(smaller.shape, special.chdtri(1, 1 - level))
    for _ in range(8):
        terms = np.exp(-value[..., None] * rates)
        tail = terms.mean(axis=-1)
        value += np.log(tail / (1 - level)) * tail / (terms * rates).mean(axis=-1)
    return value


@cache
def quantile_table(level: float) -> tuple[Array, Array]:
    smaller = np.linspace(0, 0.5, 101)
    return smaller, quantile(smaller, level)


def power(smaller: Array, critical: Array, major_mean: Array, minor_mean: Array) -> Array:
    """The probability of exceeding `critical`; `minor_mean` is that of the lighter normal.

    The lighter normal is integrated over, as radius·sin θ, on the range where it has mass.
    """
    smaller = np.maximum(smaller, 1e-9)
    minor, major = np.sqrt(critical / smaller), np.sqrt(critical / (1 - smaller))
    minor, major, along, across = np.broadcast_arrays(minor, major, major_mean, minor_mean)
    result = np.ones(along.shape)
    near = (np.abs(across) - _TAIL < minor) & (np.abs(along) - _TAIL < major)
    minor, major, along, across = (each[near][:, None] for each in (minor, major, along, across))
    low, high = (np.arcsin(((across + edge) / minor).clip(-1, 1)) for edge in (-_TAIL, _TAIL))
    sine = np.sin((high + low) / 2 + (high - low) / 2 * _NODES)
    cosine = np.sqrt(1 - sine**2)
    inside = special.ndtr(major * cosine - along) - special.ndtr(-major * cosine - along)
    inside *= np.exp(-0.5 * (minor * sine - across) ** 2) * cosine
    result[near] -= inside @ _WEIGHTS * (minor * (high - low))[:, 0] / np.sqrt(8 * np.pi)
    return result
