"""The judges behind a model's instruments."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ivtools._types import Codes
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
