"""A table for a paper, and its four formats. In each of them, the user's text stays text."""

from __future__ import annotations

import html
import io
import itertools
import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.io import storage
from spark_daccox.io.storage.publishing import TABLE_MARK
from spark_daccox.options import PathLike, in_python
from spark_daccox.report.formats import aligned, one_line

if TYPE_CHECKING:
    from docx.table import _Cell

FORMATS = ("html", "docx", "tex", "csv")
_PORTRAIT_LETTERS = 105  # a wider table turns the page
_LABEL_LETTERS = 42  # a longer label wraps
CSS = """
.paper { border-collapse: collapse; width: auto; font-variant-numeric: tabular-nums; }
.paper caption { text-align: left; font-weight: 600; padding: 0 0 6px; }
.paper tr { background: none; }
.paper th, .paper td { padding: 3px 12px; border: 0; text-align: right; position: static; }
.paper td { white-space: nowrap; }
.paper thead { border-top: 1.5px solid; border-bottom: 1px solid; }
.paper tbody { border-bottom: 1.5px solid; }
.paper thead th { font-weight: 600; }
.paper thead th[colspan] { text-align: center; }
.paper thead th.span { box-shadow: inset 0 -1px #aab2bd; }
.paper tr > th:first-child { text-align: left; padding-left: 0; font-weight: 600; }
.paper tr.level > th:first-child { padding-left: 18px; font-weight: 400; }
.paper tfoot td { text-align: left; white-space: normal; padding: 6px 0; font-size: 88%; }
.paper tfoot div { width: 0; min-width: 100%; }
"""


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[str]
    style: Literal["heading", "level", "alone"] = "alone"


class PaperTable:
    """What `table` returns. Printing it shows it, and so does a notebook."""

    def __init__(
        self,
        title: str,
        columns: Sequence[tuple[str, str]],
        rows: Sequence[Row],
        notes: Sequence[str],
        corner: str,
    ) -> None:
        """Each column has the heading that spans it, if any, and its own."""
        self._title, self._corner = one_line(title), corner
        self._columns = [(one_line(span), one_line(name)) for span, name in columns]
        self._rows = [Row(one_line(r.label), list(map(one_line, r.cells)), r.style) for r in rows]
        self._notes = " ".join(map(one_line, notes))

    def _of(self, model: str) -> PaperTable:
        self._title = one_line(f"{model}: {self._title}")
        return self

    def to_frame(self) -> pd.DataFrame:
        """The cells as text. The first two columns are `variable` and `level`."""
        names, variable = [], ""
        for row in self._rows:
            variable = variable if row.style == "level" else row.label
            names.append([variable, row.label if row.style == "level" else "", *row.cells])
        columns = [f"{span}: {name}" if span else name for span, name in self._columns]
        return pd.DataFrame(names, columns=["variable", "level", *columns], dtype=object)

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write one file, in the format that its name ends in: .html, .docx, .tex or .csv."""
        form = os.path.splitext(path := os.fspath(path))[1][1:].lower()
        if form not in FORMATS:
            raise DataError(f"A table's file ends in .html, .docx, .tex or .csv, unlike {path!r}.")
        storage.check_output(path, overwrite)
        content = self._file(form)
        with storage.staged_file(path, overwrite) as staged:
            Path(staged).write_bytes(content)

    def _file(self, form: str) -> bytes:
        if form == "docx":
            return self._word()
        if form == "csv":  # with the mark, Excel reads the dashes as UTF-8
            return "\ufeff".encode() + storage.csv_bytes(self.to_frame())
        if form == "tex":
            return "\n".join([*self._latex(), ""]).encode()
        return (
            f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8">'
            f'<meta name="generator" content="{TABLE_MARK}">'
            f"<title>{html.escape(self._title)}</title>"
            f'<body style="font: 15px/1.4 Arial, sans-serif">{self._repr_html_()}</body></html>\n'
        ).encode()

    def _spans(self) -> list[tuple[str, int]]:
        """The upper headings, each with its number of columns. Empty if there is none."""
        runs = itertools.groupby(span for span, _ in self._columns)
        spans = [(span, len(list(run))) for span, run in runs]
        return spans if any(span for span, _ in spans) else []

    def _widths(self) -> list[int]:
        """In letters. A heading may wrap between its words."""
        cells = zip(*([row.label, *row.cells] for row in self._rows), strict=True)
        names = [self._corner, *(name for _, name in self._columns)]
        widths = [max(map(len, name.split() or [""])) for name in names]
        for i, column in enumerate(cells):
            widths[i] = max(widths[i], *map(len, column))
        return [min(widths[0] + 3, _LABEL_LETTERS), *widths[1:]]

    def __repr__(self) -> str:
        grid = [[self._corner, *(name for _, name in self._columns)]]
        grid += [
            ["  " * (r.style == "level") + one_line(r.label, 60), *r.cells] for r in self._rows
        ]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        above, first = [" " * widths[0]], 1
        for span, n in self._spans():
            room = sum(widths[first : first + n]) + 2 * n - 2
            widths[first] += max(len(span) - room, 0)
            above.append(span.rjust(room))
            first += n
        body = [*["  ".join(above).rstrip()] * (first > 1), *aligned(grid, widths)]
        return "\n".join([self._title, "", *body, "", textwrap.fill(self._notes, 100)]).rstrip()

    def _repr_html_(self) -> str:
        return f"<style>{CSS}</style>{self._html()}"

    def _html(self) -> str:
        def cells(tag: str, texts: Sequence[str], more: str = "") -> str:
            return "".join(f"<{tag}{more}>{html.escape(text)}</{tag}>" for text in texts)

        spans = "".join(
            cells("th", [span], f' colspan="{n}"' + ' class="span"' * bool(span))
            for span, n in self._spans()
        )
        names = cells("th", [self._corner, *(name for _, name in self._columns)], ' scope="col"')
        rows = [
            f'<tr class="{row.style}">'
            + cells("th", [row.label], ' scope="row"')
            + f"{cells('td', row.cells)}</tr>"
            for row in self._rows
        ]
        # The classes keep a notebook from reading a level's dollar signs as mathematics.
        return "\n".join(
            [
                '<table class="paper tex2jax_ignore mathjax_ignore">',
                cells("caption", [self._title]),
                f"<thead>{f'<tr><th></th>{spans}</tr>' * bool(spans)}<tr>{names}</tr></thead>",
                "<tbody>",
                *rows,
                f'</tbody><tfoot><tr><td colspan="{1 + len(self._columns)}">',
                f"{cells('div', [self._notes])}</td></tr></tfoot></table>",
            ]
        )

    def _latex(self) -> Iterator[str]:
        from pylatexenc.latexencode import UnicodeToLatexEncoder

        encoder = UnicodeToLatexEncoder(
            replacement_latex_protection="braces-all", unknown_char_warning=False
        )

        def text(words: str) -> str:
            # TeX would join -- into a dash, and '' or !` into other marks.
            parts = re.split(r"(?<=[-`',!?])(?=[-`',])", words)
            return "{" + "{}".join(map(encoder.unicode_to_latex, parts)) + "}"

        def stacked(name: str, width: int) -> str:
            lines = map(text, textwrap.wrap(name, max(width, 8), break_long_words=False))
            return r"\shortstack[r]{\strut" + r"\\\strut".join(lines) + "}"

        widths, n = self._widths(), 1 + len(self._columns)
        is_wide = sum(widths) + 2 * n > 0.75 * _PORTRAIT_LETTERS
        label = min(0.5 * widths[0], 16 if is_wide else 21)
        yield f"% {TABLE_MARK}"
        yield r"% Needs \usepackage{array,booktabs,longtable} and \usepackage[T1]{fontenc}."
        font = "scriptsize" if sum(widths) > _PORTRAIT_LETTERS else "footnotesize"
        yield "\\begingroup\\" + (font if is_wide else "small")
        yield r"\setlength{\tabcolsep}{4pt}\setlength{\LTcapwidth}{\linewidth}"
        yield r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}"
        first = rf">{{\raggedright\arraybackslash}}p{{{label:g}em}}"
        yield rf"\begin{{longtable}}{{@{{}}{first}@{{\extracolsep{{\fill}}}}{'r' * (n - 1)}@{{}}}}"
        head, column, rules = [r"\toprule"], 2, ""
        if spans := self._spans():
            for span, size in spans:
                rules += rf"\cmidrule(l){{{column}-{column + size - 1}}}" * bool(span)
                column += size
            above = (rf" & \multicolumn{{{size}}}{{c}}{text(span)}" for span, size in spans)
            head.append("".join(above) + rf" \\ {rules}")
        names = map(stacked, (name for _, name in self._columns), widths[1:])
        head += [" & ".join([text(self._corner), *names]) + r" \\", r"\midrule"]
        yield from (rf"\caption{text(self._title)} \\", *head, r"\endfirsthead", *head, r"\endhead")
        for row in self._rows:
            style = r"\hangindent=1em\hspace*{1em}" if row.style == "level" else r"\textbf"
            end = r" \\*" if row.style == "heading" else r" \\"
            yield " & ".join([style + text(row.label), *map(text, row.cells)]) + end
        yield from (r"\bottomrule", r"\end{longtable}", r"\vspace{-\LTpost}")
        yield rf"\noindent\footnotesize{text(self._notes)}\par\endgroup"

    def _word(self) -> bytes:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.oxml import parse_xml
        from docx.oxml.ns import nsdecls
        from docx.shared import Inches, Pt

        def write(cell: _Cell, text: str, bold: bool, align: WD_ALIGN_PARAGRAPH) -> None:
            paragraph = cell.paragraphs[0]
            paragraph.add_run(text).bold = bold
            paragraph.alignment = align

        def rule(cell: _Cell, *sides: str) -> None:
            lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
            borders = f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>"
            cell._tc.get_or_add_tcPr().append(parse_xml(borders))

        document, letters = docx.Document(), [width + 3 for width in self._widths()]
        document.core_properties.author, document.core_properties.comments = "", TABLE_MARK
        normal, page = document.styles["Normal"], document.sections[0]
        normal.paragraph_format.space_before = normal.paragraph_format.space_after = Pt(1.5)
        normal.paragraph_format.line_spacing = 1
        page.left_margin = page.right_margin = Inches(0.75)
        if is_wide := sum(letters) > _PORTRAIT_LETTERS:
            page.orientation = WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
        letter = min((9.5 if is_wide else 7) / sum(letters), 0.08)  # inches
        points = min(max(int(2 * 110 * letter) / 2, 5), 9)  # so that no number wraps
        normal.font.name, normal.font.size = "Arial", Pt(points)
        document.add_paragraph().add_run(self._title).bold = True
        table = document.add_table(0, len(letters))
        table.autofit = False
        for column, width in zip(table.columns, letters, strict=True):
            column.width = Inches(letter * width)

        spans, left, right = self._spans(), WD_ALIGN_PARAGRAPH.LEFT, WD_ALIGN_PARAGRAPH.RIGHT
        if spans:
            above, first = table.add_row().cells, 0
            for span, n in [("", 1), *spans]:
                cell = above[first].merge(above[first + n - 1])
                write(cell, span, True, WD_ALIGN_PARAGRAPH.CENTER)
                rule(cell, "top")
                first += n
        head = Row(self._corner, [name for _, name in self._columns])
        for row in (head, *self._rows):
            label, *cells = every = table.add_row().cells
            write(label, row.label, row.style != "level", left)
            label.paragraphs[0].paragraph_format.left_indent = Pt(12 * (row.style == "level"))
            label.paragraphs[0].paragraph_format.keep_with_next = row.style == "heading"
            for cell, text in zip(cells, row.cells, strict=True):
                write(cell, text, row is head, right)
            if row is head or row is self._rows[-1]:
                for cell in every:
                    rule(cell, *["top"] * (row is head and not spans), "bottom")
        for line in table.rows[: 1 + bool(spans)]:  # repeated on each page
            line._tr.get_or_add_trPr().append(parse_xml(f"<w:tblHeader {nsdecls('w')}/>"))
        document.add_paragraph().add_run(self._notes).font.size = Pt(min(points, 8))
        document.save(file := io.BytesIO())
        return file.getvalue()
