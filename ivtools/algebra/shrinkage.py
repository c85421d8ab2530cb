"""Residuals scaled back to the size of errors: (I − H_gg)^(−1/2) within each group (HC2, CR2)."""

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.hat import ClusterBlocks
from ivtools.algebra.links import Links, count_links
from ivtools.algebra.operators import Projection

LARGEST_BLOCK = 1000  # rows


def enlarged(H: Projection, groups: Codes, residuals: Array) -> Array:
    """By the binomial series, which is slow only where a group has a leverage near one."""
    if groups.max() + 1 == len(groups) or H.rank == 0:
        return residuals / np.sqrt(np.maximum(1 - H.diagonal, 1e-8))[:, None]
    blocks, lengths = ClusterBlocks(H, groups), np.linalg.norm(residuals, axis=0)
    term, total = residuals, residuals.copy()
    for k in range(1, 50):
        term = (blocks @ term) * (1 - 0.5 / k)
        total += term
        if (np.linalg.norm(term, axis=0) < 1e-9 * lengths).all():
            break
    return total


def stand_in_errors(H: Projection, groups: Codes, columns: Array, links: Links | None) -> Array:
    """The enlarged residuals of the columns; where H fits exactly, the columns themselves.

    `links` are those of the groups, if they are at hand.
    """
    residuals, sizes = columns - H @ columns, np.bincount(groups)
    if sizes.max() == 1:
        return _scaled_up(residuals, (1 - H.diagonal)[:, None], columns)
    if sizes.max() > LARGEST_BLOCK or count_links(groups) > 5e6 + 10 * len(groups):
        return enlarged(H, groups, residuals)
    links, errors = links or Links(groups), np.empty(columns.shape)
    for members, blocks in links.blocks(links.of(H)):
        values, vectors = np.linalg.eigh(np.eye(members.shape[1]) - blocks)
        left, whole = (vectors.mT @ each.take(members, axis=0) for each in (residuals, columns))
        errors[members] = vectors @ _scaled_up(left, values[:, :, None], whole)
    return errors


def _scaled_up(residuals: Array, free: Array, otherwise: Array) -> Array:
    return np.where(free > 1e-8, residuals / np.sqrt(np.maximum(free, 1e-8)), otherwise)
