"""Sums over pairs of clusters: the blocks A_gh of a kernel with g ≠ h."""

from itertools import combinations_with_replacement, product

import numpy as np

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import Factored, Gram
from ivtools.algebra.operators import SMALL, SymmetricOperator
from ivtools.algebra.rows import indicator


class ClusterForms:
    """The bilinear forms N(a, b)_gh = a_g′ A_gh b_h of some columns, never formed if large."""

    def __init__(self, kernel: SymmetricOperator, cluster: Codes, columns: Array) -> None:
        self.kernel, self.count, self.width = kernel, int(cluster.max()) + 1, columns.shape[1]
        distinct = {id(f.rows): f.rows for term in kernel.matrix.terms for f in term[:2]}
        self._sums = []
        for column in columns.T:
            summing = kernel.rows.compress(indicator(cluster, column)).T.tocsr()
            self._sums.append({key: summing @ rows for key, rows in distinct.items()})

    def _form(self, a: int, b: int) -> Factored:
        return self.kernel.matrix.mapped(
            self.count, lambda rows: self._sums[a][id(rows)], lambda rows: self._sums[b][id(rows)]
        )

    def _gram(self, a: int, b: int) -> Gram:
        def gram(left: Matrix, right: Matrix) -> Matrix:
            return self._sums[a][id(left)].T @ self._sums[b][id(right)]

        return gram

    def within(self) -> Array:
        """The array of a_g′ A_gg b_g, indexed by g, a and b."""
        within = np.empty((self.count, self.width, self.width))
        for a, b in combinations_with_replacement(range(self.width), 2):
            within[:, a, b] = within[:, b, a] = self._form(a, b).diagonal()
        return within

    def pair_sums(self) -> Array:
        """The array of Σ_{g≠h} (a_g′ A_gh c_h)(b_g′ A_gh d_h), indexed by a, b, c and d."""
        pairs, shape = list(product(range(self.width), repeat=2)), (self.width,) * 4
        if self.count > SMALL:
            traces = self.kernel.matrix.traces([self._gram(a, b) for a, b in pairs])
            within = self.within()
            own = np.einsum("gac,gbd->abcd", within, within, optimize=True)
            return traces.reshape(shape).transpose(1, 0, 2, 3) - own
        whole = slice(None)
        forms = np.array([self._form(a, c).block(whole, whole) for a, c in pairs])
        forms = forms.reshape(len(pairs), -1)
        forms[:, :: self.count + 1] = 0
        return (forms @ forms.T).reshape(shape).transpose(0, 2, 1, 3)
