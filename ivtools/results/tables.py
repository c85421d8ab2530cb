"""A table of finished cells, and the one way in which every result is shown and exported."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from os import PathLike, fspath
from typing import Any

import pandas as pd

from ivtools.results.display import (
    Figures,
    as_html,
    as_latex,
    as_markdown,
    digits_for,
    encodable,
    number,
    one_line,
    output_encoding,
    width,
)
from ivtools.results.docstrings import documented

Row = list[str]
LINE = 100
TEXT_WIDTH = 6.5  # inches, in Word
_SIDES = {"l": "left", "c": "center", "r": "right"}
_HEADINGS = {
    **{name: name.capitalize() for name in ("estimate", "lower", "upper", "mean", "difference")},
    "std_error": "Std. error",
    "pvalue": "p-value",
}
_CELL = "padding:.2em .6em;white-space:nowrap"
# These classes keep Jupyter from reading the text between two dollar signs as mathematics.
HTML_FRAME = '<div class="ivtools tex2jax_ignore mathjax_ignore">\n{}\n</div>'


def paragraph(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        one_line(text),
        LINE,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )


@documented
class Exported:
    """A result that can be written as a table, in any format."""

    def _exported(self, full: bool) -> "Table":
        """The table. It is the same either way, unless the result has a short form."""
        raise NotImplementedError

    def to_text(self, encoding: str = "utf-8", *, full: bool = True) -> str:
        """Write the table as plain text.

        Parameters
        ----------
        encoding : str
            Symbols that this encoding lacks get a plain spelling, such as "inf".

        Returns
        -------
        str
            Lines of at most 100 characters, if the table allows.

        Examples
        --------
        >>> "beta" in table.to_text("ascii")
        True
        """
        return self._exported(full)._text(encoding)

    def to_markdown(self, *, full: bool = True) -> str:
        """Write the table in Markdown, as GitHub, Jupyter and Pandoc read it.

        Returns
        -------
        str
            A pipe table, with the notes as a list.

        Examples
        --------
        >>> "| β" in table.to_markdown()
        True
        """
        return self._exported(full)._markdown()

    def to_latex(self, *, label: str | None = None, full: bool = True) -> str:
        """Write the table in LaTeX, for a document that loads the booktabs package.

        Parameters
        ----------
        label : str, optional
            The key by which the document refers to the table. It needs a table with a title.

        Returns
        -------
        str
            A `table` environment, with the notes below it.

        Examples
        --------
        >>> "tab:main" in table.to_latex(label="tab:main")
        True
        """
        return self._exported(full)._latex(label)

    def to_html(self, *, full: bool = True) -> str:
        """Write the table in HTML, as Jupyter shows it.

        Returns
        -------
        str
            A fragment that needs no style sheet.

        Examples
        --------
        >>> "<table" in table.to_html()
        True
        """
        return self._exported(full)._html()

    def to_docx(self, path: str | PathLike[str], *, full: bool = True) -> None:
        """Write the table to a Word file.

        Parameters
        ----------
        path : str or Path
            The file, which is replaced if it exists.

        Examples
        --------
        >>> ivtools.Table(["", "(1)"], [[["β", "0.2"]]], "lc").to_docx("table.docx")
        """
        self._exported(full)._docx(path)


@documented
@dataclass(frozen=True, repr=False)
class Table(Exported):
    """A finished table, for text, LaTeX, Markdown, HTML or Word. `ivtools.table` makes one.

    Attributes
    ----------
    header : list of str
        The columns' headings.
    sections : list
        Lists of rows, with a rule between them. A row is a list of texts.
    align : str
        "l", "c" or "r" for each column.
    title, subtitle, lead : str
        What stands above the table.
    notes : list of str
        What stands below it.

    Examples
    --------
    >>> table = ivtools.table([[model.fit("2sls"), model.fit("ujive")]], title="Detention")
    >>> table.title
    'Detention'
    """

    header: Row
    sections: list[list[Row]]
    align: str
    title: str = ""
    subtitle: str = ""
    notes: Sequence[str] = ()
    lead: str = ""  # a paragraph before all else

    def _exported(self, full: bool) -> "Table":
        return self

    def _text(self, encoding: str) -> str:
        def plain(text: str) -> str:
            return encodable(one_line(text), encoding)

        for pieces in (2, 1):
            header, *sections = self._padded(self._stacked(pieces), plain)
            rule = ["-" * width("  ".join(header[0]))]
            if len(rule[0]) <= LINE:
                break
        lines = [paragraph(plain(self.lead)), ""] if self.lead else []
        lines += [paragraph(plain(text)) for text in (self.title, self.subtitle) if text]
        if lines:
            lines.append("")
        lines += ["  ".join(row).rstrip() for row in header]
        for section in sections:
            lines += rule + ["  ".join(row).rstrip() for row in section]
        if self.notes:
            lines += ["", *(paragraph(plain(note), plain("•") + " ") for note in self.notes)]
        return "\n".join(lines)

    def _markdown(self) -> str:
        body = [row for section in self.sections for row in section]
        (rows,) = self._padded([[self.header, *body]], as_markdown)
        rule = [
            {"l": ":{}-", "c": ":{}:", "r": "-{}:"}[side].format("-" * max(width(cell) - 2, 1))
            for cell, side in zip(rows[0], self.align, strict=True)
        ]
        blocks = [
            as_markdown(self.lead),
            self.title and f"**{as_markdown(self.title)}**",
            as_markdown(self.subtitle),
            "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], rule, *rows[1:]]),
            "\n".join(f"- {as_markdown(note)}" for note in self.notes),
        ]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def _latex(self, label: str | None) -> str:
        if label is not None and not (self.title and re.fullmatch(r"[\w:./-]+", label)):
            raise ValueError(
                f"label needs a table with a title, and a key such as 'tab:main'; got {label!r}."
            )
        blocks = [
            "\n".join(" & ".join(row) + r" \\" for row in block)
            for block in self._padded(self._stacked(1), as_latex)
        ]
        length = width("".join(self._padded(self._stacked(1), one_line)[0][0]))
        size, gap = ("scriptsize", 2) if length > 80 else ("footnotesize", 3)
        below = filter(None, [self.lead, self.subtitle, *self.notes])
        notes = "\\par\n".join(map(as_latex, below))
        lines = [
            r"\begin{table}[htbp]",
            r"\centering"
            + (rf"\{size}\setlength{{\tabcolsep}}{{{gap}pt}}" if length > 66 else r"\small"),
            self.title and rf"\caption{{{as_latex(self.title)}}}",
            label and rf"\label{{{label}}}",
            self.title and r"\smallskip",
            rf"\begin{{tabular}}{{@{{}}{self.align}@{{}}}}",
            r"\toprule",
            "\n\\midrule\n".join(blocks),
            r"\bottomrule",
            r"\end{tabular}",
            notes and "\\par\\smallskip\n\\begin{minipage}{\\linewidth}\\footnotesize",
            notes and notes + "\n\\end{minipage}",
            r"\end{table}",
        ]
        return "\n".join(filter(None, lines)) + "\n"

    def _html(self) -> str:
        def rows(block: list[Row], tag: str) -> str:
            return "\n".join(
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align:{_SIDES[side]};{_CELL}">{as_html(cell)}</{tag}>'
                    for cell, side in zip(row, self.align, strict=True)
                )
                + "</tr>"
                for row in block
            )

        header, *sections = self._stacked(2)
        rule = 'style="border-bottom:1px solid"'
        notes = "\n".join(f"<li>{as_html(note)}</li>" for note in self.notes)
        lines = [
            self.lead and f"<p>{as_html(self.lead)}</p>",
            self.title and f"<p><strong>{as_html(self.title)}</strong></p>",
            self.subtitle and f"<p>{as_html(self.subtitle)}</p>",
            '<table style="border-collapse:collapse;margin-left:0">',
            f"<thead {rule}>\n{rows(header, 'th')}\n</thead>",
            *(f"<tbody {rule}>\n{rows(each, 'td')}\n</tbody>" for each in sections if each),
            "</table>",
            notes and f"<ul>\n{notes}\n</ul>",
        ]
        return HTML_FRAME.format("\n".join(filter(None, lines)))

    def _docx(self, path: str | PathLike[str]) -> None:
        """With horizontal rules only, as journals set them."""
        import docx  # slow to import
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.oxml import parse_xml
        from docx.oxml.ns import nsdecls
        from docx.shared import Inches, Pt

        file, blocks = docx.Document(), self._stacked(2)
        file.core_properties.author = file.core_properties.comments = ""
        file.sections[0].left_margin = file.sections[0].right_margin = Inches(1)
        style = file.styles["Normal"]
        style.font.name, style.paragraph_format.space_after = "Times New Roman", Pt(2)
        lengths = [max(map(width, each)) + 3 for each in zip(*sum(blocks, []), strict=True)]
        style.font.size = Pt(10 if sum(lengths) < 100 else 8)
        for place, text in enumerate([self.title, self.subtitle]):
            if text:
                file.add_paragraph().add_run(one_line(text)).bold = place == 0
        table = file.add_table(0, len(self.align))
        table.autofit = False
        for column, length in zip(table.columns, lengths, strict=True):
            column.width = Inches(TEXT_WIDTH * length / max(sum(lengths), 70))
        for block in blocks:
            for place, row in enumerate(block, 1):
                rules = ["top"] * (place == 1) + ["bottom"] * (place == len(block))
                borders = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in rules)
                for cell, text, side in zip(table.add_row().cells, row, self.align, strict=True):
                    cell.text = one_line(text)
                    cell.paragraphs[0].alignment = getattr(WD_ALIGN_PARAGRAPH, _SIDES[side].upper())
                    ruled = parse_xml(f"<w:tcBorders {nsdecls('w')}>{borders}</w:tcBorders>")
                    cell._tc.get_or_add_tcPr().append(ruled)
        for text in filter(None, [self.lead, *self.notes]):
            file.add_paragraph().add_run(one_line(text)).font.size = Pt(8)
        file.save(fspath(path))

    def __repr__(self) -> str:
        return self.to_text(output_encoding())

    def _repr_html_(self) -> str:
        return self.to_html()

    def _stacked(self, pieces: int) -> list[list[Row]]:
        """The blocks, with a long union continued on further rows so that the table fits."""

        def lines(cell: str) -> list[str]:
            if not isinstance(cell, Figures):
                return [cell]
            parts = re.split(" (?=∪)", cell)
            return [Figures(" ".join(parts[k : k + pieces])) for k in range(0, len(parts), pieces)]

        return [
            [list(line) for row in block for line in zip_longest(*map(lines, row), fillvalue="")]
            for block in ([self.header], *self.sections)
        ]

    def _padded(self, blocks: list[list[Row]], spell: Callable[[str], str]) -> list[list[Row]]:
        """The blocks that have rows, with each cell spelt and padded to its column's width."""
        blocks = [[list(map(spell, row)) for row in block] for block in blocks if block]
        columns = zip(*(row for block in blocks for row in block), strict=True)
        widths = [max(map(width, column)) for column in columns]

        def pad(cell: str, room: int, side: str) -> str:
            spare = room - width(cell)
            before = {"l": 0, "c": spare // 2, "r": spare}[side]
            return " " * before + cell + " " * (spare - before)

        return [[list(map(pad, row, widths, self.align)) for row in block] for block in blocks]


class Shown:
    """A result that is a title followed by sentences and tables."""

    def __init_subclass__(cls) -> None:
        documented(cls)

    def _parts(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        encoding = output_encoding()
        blocks = [
            paragraph(encodable(part, encoding))
            if isinstance(part, str)
            else f"\n{tabulated(part)}\n"
            for part in self._parts()
        ]
        return "\n".join(blocks).replace("\n\n\n", "\n\n").rstrip()

    def _repr_html_(self) -> str:
        title, *rest = self._parts()
        body = [
            f"<p>{as_html(part)}</p>" if isinstance(part, str) else tabulated(part).to_html()
            for part in rest
        ]
        heading = f"<p><strong>{as_html(str(title))}</strong></p>"
        return HTML_FRAME.format("\n".join([heading, *body]))


def tabulated(frame: pd.DataFrame, **captions: Any) -> Table:
    """Words to the left and numbers to the right. Blank row labels take no column."""
    values = frame.astype(object).to_numpy().tolist()
    rows = [["", *(_HEADINGS.get(name, str(name)) for name in frame.columns)]]
    for name, row in zip(frame.index, values, strict=True):
        digits = digits_for(value for value in row if isinstance(value, float))
        rows.append([str(name), *(number(value, digits) for value in row)])
    wordy = [
        all(isinstance(cell, str) and not isinstance(cell, Figures) for cell in column)
        for _, column in frame.items()
    ]
    align = "l" + "".join("l" if words else "r" for words in wordy)
    start = 0 if any(row[0] for row in rows) else 1
    rows = [row[start:] for row in rows]
    return Table(rows[0], [rows[1:]], align[start:], **captions)
