"""A root inside a bracket. Importing SciPy's solvers takes longer than finding most sets."""

from collections.abc import Callable


def crossing(function: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
    """Where the function changes sign between a and b, by Chandrupatla's method.

    It interpolates where the last three values allow that, and otherwise bisects, so it also
    finds a jump.
    """
    fa, fb, share = function(a), function(b), 0.5
    while abs(b - a) > 2 * (least := tolerance + 1e-15 * max(abs(a), abs(b))):
        edge = least / abs(b - a)
        new = a + min(max(share, edge), 1 - edge) * (b - a)
        value = function(new)
        if (value > 0) == (fa > 0):
            c, fc = a, fa
        else:
            c, fc, b, fb = b, fb, a, fa
        a, fa, share = new, value, 0.5
        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        if rise**2 < along and (1 - rise) ** 2 < 1 - along:
            share = fa / (fb - fa) * fc / (fb - fc)
            share += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return a if abs(fa) < abs(fb) else b
