"""The jackknife K test's hat matrices, by name (Navjeevan 2023, section 2.1)."""

from typing import Any, Literal, get_args

import numpy as np

from ivtools._types import Array
from ivtools.algebra.basis import Basis
from ivtools.algebra.hat import FactoredHat, Hat, ScaledHat, Spectrum, ridge
from ivtools.core.projections import Projections, raw_instruments, shared, standard_instruments
from ivtools.errors import check_choice

HatName = Literal["ridge", "jackknife_ols", "principal_components"]

ROWS_PER_DIRECTION = 5  # the paper keeps the trace of H at most n/5
EXPLAINED = 0.9  # of the instruments' variance, by the default principal components


@shared
def named_hat(
    design: Projections, name: HatName, standardize: bool, components: int | None
) -> tuple[Hat, dict[str, Any]]:
    """The hat matrix, and the facts about it that go into a result's details."""
    check_choice("hat", name, get_args(HatName))
    P, dependence = design.instruments, design.dependence
    cluster = dependence.groups if dependence.count < design.rows.n else None
    allowed = design.rows.n / ROWS_PER_DIRECTION
    if name == "jackknife_ols":
        return ScaledHat(P, cluster, _leave_out_scale(design)), {"hat_trace": P.rank}
    if name == "principal_components":
        spectrum = Spectrum.of(_basis(design, standardize))
        kept = _leading(spectrum.values, components, allowed)
        count = int(kept.sum())
        facts = {"components": count, "hat_trace": count}
        return FactoredHat(*spectrum.shrunk(kept.astype(float)), cluster), facts
    if P.rank <= allowed:
        return FactoredHat(P, P.diagonal, cluster), {"ridge_penalty": 0.0, "hat_trace": P.rank}
    kernel, squares, penalty = ridge(_basis(design, standardize), allowed)
    trace = float(kernel.diagonal.sum())
    return FactoredHat(kernel, squares, cluster), {"ridge_penalty": penalty, "hat_trace": trace}


def _basis(design: Projections, standardize: bool) -> Basis:
    if standardize:
        return standard_instruments(design)[0]
    return raw_instruments(design)._replace(removed=design.controls.matrix)


def _leave_out_scale(design: Projections) -> Array:
    """1/(1 − P_ii), and zero for a row that the others cannot predict."""
    if design.residual_df <= 0:
        raise ValueError(
            'hat="jackknife_ols" needs fewer instruments and controls than rows. '
            'Use hat="ridge" or hat="principal_components".'
        )
    own = 1 - design.instruments.diagonal
    return np.where(own > 1e-9, 1 / np.maximum(own, 1e-9), 0)


def _leading(values: Array, components: int | None, allowed: float) -> Array:
    """Which eigenvalues to keep. Those tied with the last are kept too, as no order parts them."""
    ordered = np.sort(values)[::-1]
    if components is None:
        enough = np.searchsorted(ordered.cumsum(), EXPLAINED * ordered.sum()) + 1
        components = max(1, int(min(enough, allowed)))
    elif components > len(values):
        raise ValueError(
            f"components is {components}, but the instruments have rank {len(values)}."
        )
    return values >= ordered[components - 1] * (1 - 1e-8)
