"""The judges behind a model's instruments."""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ivtools._types import Codes, Mask, Matrix
from ivtools.algebra.rows import indicator
from ivtools.inputs.sample import Sample


class Judges(NamedTuple):
    codes: Codes  # of each row's judge
    labels: pd.Index  # named after the variable


def judges_of(sample: Sample) -> Judges | None:
    """None unless the instruments are the dummies of one variable, with or without its base."""
    parts, names = sample.z.parts, sample.z.names
    ones = sum((part == 1).sum(axis=1) for part in parts)
    if len(names) < 2 or np.max(ones) > 1 or np.any(ones != sum((p != 0).sum(1) for p in parts)):
        return None
    places = np.split(np.arange(1, len(names) + 1), [parts[0].shape[1]])
    column = sum(part @ place for part, place in zip(parts, places, strict=False))
    present, codes = np.unique(np.asarray(column, dtype=int), return_inverse=True)
    labels = pd.Index(["base", *names])[present]
    variables = {re.sub(r"\[.*?\](?=:|$)", "", name) for name in names}
    if len(variables) > 1:
        return Judges(codes, labels.rename("instrument group"))
    name = variables.pop()
    labels = labels.str.replace(rf"^{re.escape(name)}\[(.*)\]$", r"\1", regex=True)
    return Judges(codes, labels.rename(name))


def require_judges(sample: Sample, name: str) -> Judges:
    if not (judges := judges_of(sample)):
        raise ValueError(
            f"{name}() needs a leniency design, whose instruments are the dummies of one variable, "
            f"as in 'x ~ C(judge)'. This model's begin with {sample.z.names[0]!r}."
        )
    return judges


def interaction_cautions(sample: Sample) -> list[str]:
    """A treatment split by a group, whose instruments are not."""
    for first, second in permutations(range(min(sample.x.shape[1], 4)), 2):
        whole, part, name = sample.x[:, first], sample.x[:, second], sample.x_names[second]
        whole = whole if np.any(whole * part) else whole + part
        treated = whole != 0
        inside = part[treated] != 0
        if inside.all() or not inside.any() or not np.all((part == 0) | (part == whole)):
            continue
        pieces = re.findall(r"(?:\[.*?\]|'[^']*'|[^:])+", name)  # a level may hold a colon
        factors = {each.partition("[")[0] for each in pieces} - set(sample.x_names)
        named = factors if pieces[1:] else set()
        controls = [*sample.controls.parts, *map(indicator, sample.fixed_effects)]
        is_group = named or any(_separates(each[treated], inside) for each in controls)
        split = any(each in z for each in named for z in sample.z.names if ":" in z)
        if is_group and not (split or any(_separates(z[treated], inside) for z in sample.z.parts)):
            return [
                f"{name!r} is the treatment within a group, but the instruments are not interacted "
                "with that group, so the groups' effects are mostly noise. Interact them too, or "
                "use by() on the model with one treatment."
            ]
    return []


def _separates(columns: Matrix, inside: Mask) -> bool:
    """Whether nearly all rows of a group, or of the rest, have a column that only that side has."""
    used = (columns != 0).astype(float)
    return any(
        side @ (used @ (~side @ used == 0) > 0).astype(int) > 0.9 * np.sum(used.sum(1)[side] > 0)
        for side in (inside, ~inside)
    )
