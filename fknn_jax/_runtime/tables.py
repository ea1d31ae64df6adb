"""Small tables, rendered as text for a terminal or as HTML for a notebook or a web page."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    """A table of strings, which can be rendered as text or HTML with numbers aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    """Remarks on the table's first rows: `notes[i]` is shown on an indented line below row `i`."""

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        formats = [
            f"{'>' if number else '<'}{w}"
            for number, w in zip(self._numeric(), widths, strict=True)
        ]
        texts = ["  ".join(map(format, line, formats)).rstrip() for line in lines]
        for row, note in enumerate(self.notes, 1):
            texts[row] += f"\n{' ' * (widths[0] + 4)}{note}"
        return "\n".join(texts)

    def html(self) -> str:
        sides = ["right" if number else "left" for number in self._numeric()]

        def line(cells: Sequence[str], tag: str) -> str:
            pairs = zip(cells, sides, strict=True)
            return "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell, side in pairs
            )

        rows = [f"<tr>{line(row, 'td')}</tr>" for row in self.rows]
        for row, note in enumerate(self.notes):
            cell = (
                f'<td colspan="{len(sides) - 1}" style="text-align:left"><i>{escape(note)}</i></td>'
            )
            rows[row] += f'<tr class="note"><td></td>{cell}</tr>'
        body = "".join(rows)
        return (
            f"<table><thead><tr>{line(self.header, 'th')}</tr></thead><tbody>{body}</tbody></table>"
        )

    def _numeric(self) -> list[bool]:
        """For each column, whether every cell is empty or starts with a digit or a sign."""
        columns = range(len(self.header))
        return [all(row[i][:1] in "0123456789+-" for row in self.rows) for i in columns]


Document = list[str | Table]
"""A sequence of paragraphs and tables, which can be rendered as text or HTML."""


def rounded(value: float) -> float:
    """Round `value` to two significant digits."""
    return float(f"{value:.2g}")


def as_text(document: Document) -> str:
    return "\n".join(part if isinstance(part, str) else part.text() for part in document)


def as_html(document: Document) -> str:
    return "".join(
        f"<p>{escape(part)}</p>" if isinstance(part, str) else part.html() for part in document
    )
