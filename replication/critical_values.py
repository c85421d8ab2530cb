"""Ayyar, Matsushita and Otsu's Table 1, by quadrature: nothing here is random."""

import math

import pandas as pd

from ivtools.inference.mclr import critical_value

N = 100


def run() -> pd.DataFrame:
    rows = [
        {"n": N, "k": k, "tau": tau, "method": method, "value": critical_value(tau, k, m)}
        for k in (1, 2, 3, 4, 5, 10, 20, 50)
        for method, m in (("mclr", N - k), ("clr", math.inf))
        for tau in (1, 5, 10, 20, 50, 75, 100, 50_000)
    ]
    return pd.DataFrame(rows)
