"""A table as a Word document, with horizontal rules only, as journals set them."""

from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH as SIDE
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Inches, Pt

from ivtools.results.display import one_line, width

_SIDES = {"l": SIDE.LEFT, "c": SIDE.CENTER, "r": SIDE.RIGHT}
TEXT_WIDTH = 6.5  # inches


def document(blocks: list[list[list[str]]], align: str, above: list[str], below: list[str]) -> Any:
    """The first block is the header, and the first text above it the title."""
    file = docx.Document()
    file.core_properties.author = file.core_properties.comments = ""
    file.sections[0].left_margin = file.sections[0].right_margin = Inches(1)
    style = file.styles["Normal"]
    style.font.name, style.paragraph_format.space_after = "Times New Roman", Pt(2)
    lengths = [max(map(width, each)) + 3 for each in zip(*sum(blocks, []), strict=True)]
    style.font.size = Pt(10 if sum(lengths) < 100 else 8)
    for place, text in enumerate(above):
        if text:
            file.add_paragraph().add_run(one_line(text)).bold = place == 0
    table = file.add_table(0, len(align))
    table.autofit = False
    for column, length in zip(table.columns, lengths, strict=True):
        column.width = Inches(TEXT_WIDTH * length / max(sum(lengths), 70))
    for block in blocks:
        for place, row in enumerate(block, 1):
            rules = ["top"] * (place == 1) + ["bottom"] * (place == len(block))
            borders = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in rules)
            for cell, text, side in zip(table.add_row().cells, row, align, strict=True):
                cell.text = one_line(text)
                cell.paragraphs[0].alignment = _SIDES[side]
                ruled = parse_xml(f"<w:tcBorders {nsdecls('w')}>{borders}</w:tcBorders>")
                cell._tc.get_or_add_tcPr().append(ruled)
    for text in filter(None, below):
        file.add_paragraph().add_run(one_line(text)).font.size = Pt(8)
    return file
