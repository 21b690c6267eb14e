"""statsmodels' summary and tables, made to keep names as text in HTML and LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
_GAP = "  "
_NOTES = "Notes:"
_NUMBER = 9  # the width of a column of numbers, where there is room
# What a spreadsheet would run: a sign that starts a formula, unless the cell is one number.
_FORMULA = re.compile(r"(?!-[\d,]*\.?\d+(e[-+]\d+)?$)\s*[-+=@＝＋－＠]")
_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {char: f"{{{char}}}" for char in "[]*"}  # after a line break, these would be its options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "κ": r"\(\kappa\)",
    }
)


class TextTable(SimpleTable):
    """Cells of text. `aligns` has an "l" or an "r" for each column."""

    def __init__(
        self, rows: Sequence[Sequence[str]], headers: Sequence[str] | None, aligns: str
    ) -> None:
        self.cells = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        self.headers, self.aligns = headers, aligns
        super().__init__(self.cells, headers)

    def as_text(self, **options: Any) -> str:
        """As wide as the page, unless its cells need more."""
        rows = [self.headers, *self.cells] if self.headers else self.cells
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        widths = _filled(widths, self.aligns) if self.headers else _halved(widths)
        specs = [f"{'<' if a == 'l' else '>'}{w}" for a, w in zip(self.aligns, widths, strict=True)]
        lines = [_GAP.join(map(format, row, specs)) for row in rows]
        rule = ["-" * len(lines[0])] if self.headers else []
        return "\n".join(["=" * len(lines[0]), lines[0], *rule, *map(str.rstrip, lines[1:])])

    def as_csv(self, **options: Any) -> str:
        return _csv([self.headers, *self.cells] if self.headers else self.cells)

    def as_html(self, **options: Any) -> str:
        sides = {"l": "left", "r": "right"}
        cells = [f'<td style="text-align: {sides[align]}">%s</td>' for align in self.aligns]
        return self._escaped(html.escape).as_html(**{"data_fmts": cells} | options)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        # statsmodels starts a new tabular wherever a row's alignment changes.
        plain = {"replacements": {}, "data_aligns": "r", "header_align": "r"}
        latex = self._escaped(_latex).as_latex_tabular(center, **plain | options)
        return latex.replace("{tabular}{" + "r" * len(self.aligns), "{tabular}{" + self.aligns, 1)

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        headers = self.headers and list(map(escape, self.headers))
        return SimpleTable([list(map(escape, row)) for row in self.cells], headers)


class Summary(summary.Summary):
    """A title, the formula, tables and numbered notes."""

    def __init__(
        self, title: str, formula: str, tables: list[TextTable], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self.title, self.formula, self.tables = title, " ".join(formula.split()), tables
        numbered = (f"[{number}] {note}" for number, note in enumerate(notes, 1))
        self.extra_txt = "\n".join([_NOTES, *map(_wrapped, numbered)])

    @property
    def notes(self) -> list[str]:
        """The paragraphs of `extra_txt`, unwrapped."""
        return (
            (self.extra_txt or "").removeprefix(_NOTES + "\n").replace("\n    ", " ").splitlines()
        )

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines after the notes, which stay: they may hold warnings."""
        lines = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(
            [self.extra_txt or "", *(x for x in lines if x != self.extra_txt)]
        )

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        head = [self.title.center(WIDTH).rstrip(), "", _wrapped(self.formula)]
        return "\n".join([*head, *map(str, self.tables), "=" * WIDTH, self.extra_txt or ""])

    def as_csv(self) -> str:
        head, notes = (_csv([[line] for line in part]) for part in (self._head, self.notes))
        return "\n\n".join([head, *(table.as_csv() for table in self.tables), notes])

    def as_html(self) -> str:
        title, formula = map(html.escape, self._head)
        head = f"<p><strong>{title}</strong><br/><code>{formula}</code></p>"
        notes = f"<p>{'<br/>'.join(map(html.escape, self.notes))}</p>"
        return "\n".join([head, *(table.as_html() for table in self.tables), notes])

    def as_latex(self) -> str:
        """For a document that loads the booktabs package."""
        title, formula = map(_latex, self._head)
        head = (
            f"\\begin{{center}}\n\\textbf{{{title}}} \\\\\n\\texttt{{{formula}}}\n\\end{{center}}"
        )
        notes = [f"\\noindent {_latex(note)}" for note in self.notes]
        return "\n\n".join([head, *(table.as_latex_tabular() for table in self.tables), *notes])

    @property
    def _head(self) -> tuple[str, str]:
        return self.title, self.formula


def _filled(widths: list[int], aligns: str) -> list[int]:
    """Numbers line up from table to table, and the names take the rest of the page."""
    roomy = [max(w, _NUMBER) if a == "r" else w for w, a in zip(widths, aligns, strict=True)]
    widths = roomy if _spare(roomy) else widths
    return [widths[0] + _spare(widths), *widths[1:]]


def _halved(widths: list[int]) -> list[int]:
    """Two pairs of a label and a value, which meet at the middle of the page if they can."""
    left = min(max(WIDTH // 2 - 2 * len(_GAP) - widths[0] - widths[1], 0), _spare(widths))
    return [widths[0] + left, widths[1], widths[2] + _spare(widths) - left, widths[3]]


def _spare(widths: list[int]) -> int:
    return max(WIDTH - sum(widths) - len(_GAP) * (len(widths) - 1), 0)


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text, WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    inert = (["'" * bool(_FORMULA.match(cell)) + cell for cell in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(inert)
    return out.getvalue().rstrip("\n")
