"""One way for every result to show itself, as text and in Jupyter."""

import math
import textwrap
from html import escape
from typing import Any

import pandas as pd


def number(value: Any, digits: int = 4) -> str:
    """A value for people: significant digits, thousands separators and a plain infinity."""
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


class Shown:
    """A result that is a title followed by sentences and tables."""

    def _parts(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return (
            "\n".join(
                textwrap.fill(part, 100, break_on_hyphens=False)
                if isinstance(part, str)
                else f"\n{_formatted(part).to_string()}\n"
                for part in self._parts()
            )
            .replace("\n\n\n", "\n\n")
            .rstrip()
        )

    def _repr_html_(self) -> str:
        title, *rest = self._parts()
        body = [
            f"<p>{escape(part)}</p>"
            if isinstance(part, str)
            else _formatted(part).to_html(border=0)
            for part in rest
        ]
        return "\n".join([f"<p><strong>{escape(str(title))}</strong></p>", *body])


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    cells = [[number(value) for value in row] for row in table.astype(object).to_numpy().tolist()]
    return pd.DataFrame(cells, table.index.rename(None), table.columns)
