"""Small seeded samples, each with its matrices written out densely."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import ivtools


def dummies(codes):
    return np.eye(codes.max() + 1)[codes]


@dataclass
class Draw:
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    w: np.ndarray
    cells: np.ndarray | None
    weights: np.ndarray | None
    cluster: np.ndarray | None

    def model(self, as_sparse=False, **changes):
        given = {"y": self.y, "x": self.x, "z": sparse.csr_array(self.z) if as_sparse else self.z}
        given |= {"controls": self.w, "fixed_effects": self.cells}
        given |= {"weights": self.weights, "cluster": self.cluster}
        return ivtools.Model(**(given | changes))

    def weighted(self):
        """y, x, Z and every control, each row times the root of its weight."""
        n = len(self.y)
        W = np.column_stack([self.w, np.ones(n) if self.cells is None else dummies(self.cells)])
        root = np.ones(n) if self.weights is None else np.sqrt(self.weights)
        return tuple((each.T * root).T for each in (self.y, self.x, self.z, W))


def draw(
    seed=0, n=150, k=12, strength=0.3, judges=False, cells=0, weights=False, clusters=0, endog=1
):
    """A heteroskedastic sample with β = 1. With `judges`, all of the design is discrete."""
    random = np.random.default_rng(seed)
    if judges:
        z, w = dummies(random.integers(k, size=n)), random.integers(2, size=(n, 2)).astype(float)
    else:
        z, w = random.normal(size=(n, k)), random.normal(size=(n, 2))
    cell = random.permutation(n) % cells if cells else None
    cluster = random.permutation(n) % clusters if clusters else None
    v = random.normal(size=(n, endog))
    effect = random.normal(size=cells)[cell] if cells else 0
    slopes = random.normal(size=(z.shape[1], endog)) * strength * (2 if judges else 2 / k**0.5)
    x = z @ slopes + v + (w[:, 0] + effect)[:, None]
    error = 0.5 * v[:, 0] + random.normal(size=n) * (0.5 + np.abs(w[:, 1]))
    y = x.sum(axis=1) + w.sum(axis=1) + effect + error
    weight = random.integers(1, 3, size=n).astype(float) if weights else None
    return Draw(y, x[:, 0] if endog == 1 else x, z, w, cell, weight, cluster)
