"""A table as a Word document, ruled as journals like it. Every label stays text."""

from pathlib import Path
from typing import Any

from ..core.errors import InputError, require
from ..plot.parts.words import printable
from .text_table import TextTable

#: Word takes minutes to open more cells.
_MOST_CELLS = 50_000
#: In points: the type, the width of its digits, a cell's two margins, and the page's margin.
_TYPE, _LETTER, _GAP, _MARGIN = 9, 5.1, 16, 56
_LEFT, _CENTRE, _RIGHT = range(3)


def write_word(grid: TextTable, caption: str, path: Path) -> None:
    """Write a caption and a table. A wide one turns the page, and a wider one is in parts."""
    if len(grid.body) * len(grid.prose) > _MOST_CELLS:
        raise InputError(
            f"The table has {len(grid.body):,} rows and {len(grid.prose):,} columns, too many for "
            "Word.",
            "Write a .xlsx file, or select part of the table.",
        )
    docx = require("docx", "word")
    document, points = docx.Document(), docx.shared.Pt
    document.core_properties.author = document.core_properties.comments = ""
    page = document.sections[0]
    page.left_margin = page.right_margin = points(_MARGIN)
    if sum(_widths(grid)) > page.page_width.pt - 2 * _MARGIN:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    text = document.styles["Normal"]
    text.font.name, text.font.size = "Arial", points(_TYPE)
    text.paragraph_format.space_before = text.paragraph_format.space_after = points(2)
    text.paragraph_format.line_spacing = 1
    for at, part in enumerate(grid.in_parts(_widths(grid), page.page_width.pt - 2 * _MARGIN)):
        above = document.add_paragraph("" if at else printable(caption))
        above.paragraph_format.keep_with_next = True
        table = document.add_table(0, len(part.prose))
        table.autofit = False
        for column, width in zip(table.columns, _widths(part), strict=True):
            column.width = points(width)
        _fill(table, part)
        _rule(docx, document.element.xpath("//w:tbl[last()]/w:tr"), len(part.head))
    document.save(path)


def _widths(grid: TextTable) -> list[float]:
    columns = zip(*grid.head, *grid.body, strict=True)
    return [_LETTER * min(max(map(len, column)), 40) + _GAP for column in columns]


def _fill(table: Any, grid: TextTable) -> None:
    for at, texts in enumerate([*grid.head, *grid.body]):
        cells, first, is_header = table.add_row().cells, 0, at < len(grid.head)
        for text, count in grid.spans(at) if is_header else [(text, 1) for text in texts]:
            cell = cells[first].merge(cells[first + count - 1]) if count > 1 else cells[first]
            paragraph = cell.paragraphs[0]
            paragraph.alignment = _CENTRE if count > 1 else _LEFT if grid.prose[first] else _RIGHT
            paragraph.add_run(printable(text)).bold = is_header or None
            first += count


def _rule(docx: Any, rows: list[Any], headers: int) -> None:
    """Rule the table, and repeat its headers on each page. python-docx leaves both to XML."""
    for at, row in enumerate(rows):
        if at < headers:
            row.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))
        sides = ["top"] * (at == 0) + ["bottom"] * (at + 1 in (headers, len(rows)))
        lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
        for cell in row.xpath("w:tc") if sides else ():
            cell.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))
