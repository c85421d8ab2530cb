"""What the notebooks share: checked parameters, one look, computed prose and checks that fail.

Attributes
----------
flag : Rule
    The rule for a parameter that is true or false. `start` also takes `bool` for it.
text : Rule
    The rule for a parameter that is text. `start` also takes `str` for it.
"""

from ivtools.course.lessons import data_file, figure, published, replicated, write
from ivtools.course.parameters import flag, list_of, one_of, optional, real, start, text, whole
from ivtools.course.showing import (
    agree,
    compare,
    compare_cells,
    line,
    say,
    show,
    size_verdict,
    slider,
)
from ivtools.results.style import color, label

__all__ = [
    "agree",
    "color",
    "compare",
    "compare_cells",
    "data_file",
    "figure",
    "flag",
    "label",
    "line",
    "list_of",
    "one_of",
    "optional",
    "published",
    "real",
    "replicated",
    "say",
    "show",
    "size_verdict",
    "slider",
    "start",
    "text",
    "whole",
    "write",
]
