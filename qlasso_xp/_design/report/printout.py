"""A design's summary and its first runs, as text and for a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

SHOWN_RUNS = 20
LONGEST_CELL = 48


class Printout(NamedTuple):
    title: str
    facts: Sequence[tuple[str, str]]
    notes: Sequence[str]
    columns: Sequence[tuple[Any, Any]]  # the first holds the candidates' labels

    def text(self) -> str:
        first, *others = self._cells()
        padded = [[x.ljust(max(map(len, first))) for x in first]]
        padded += [[x.rjust(max(map(len, column))) for x in column] for column in others]
        indents: Any = {"initial_indent": f"  {'note':<12}", "subsequent_indent": " " * 14}
        lines = [
            self.title,
            *(f"  {name:<11} {text}" for name, text in self.facts),
            *(textwrap.fill(note, 96, **indents) for note in self.notes),
            *("  " + "  ".join(line) for line in zip(*padded, strict=True)),
            *(f"  {line}" for line in self._omitted()),
        ]
        return "\n".join(lines)

    def html(self) -> str:
        facts = [*self.facts, *(("note", note) for note in self.notes)]
        style = ' style="text-align: left; white-space: pre-wrap"'
        header, *runs = zip(*self._cells(), strict=True)
        parts = [
            # The classes keep MathJax from reading a label's dollar signs as a formula.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{escape(self.title)}</strong></p><table>",
            *(_row(fact, "td", style) for fact in facts),
            f"</table><table><thead>{_row(header, 'th')}</thead><tbody>",
            *(_row(run, "td") for run in runs),
            "</tbody></table>",
            *(f"<p>{escape(line)}</p>" for line in self._omitted()),
            "</div>",
        ]
        return "".join(parts)

    def _cells(self) -> list[list[str]]:
        (title, labels), *others = self.columns
        cells = [[str(name), *map(_text, x[:SHOWN_RUNS])] for name, x in others]
        return [[title, *map(str, labels[:SHOWN_RUNS])], *cells]

    def _omitted(self) -> list[str]:
        more = len(self.columns[0][1]) - SHOWN_RUNS
        return [f"... and {more:,} more; see to_frame()"] if more > 0 else []


def _row(cells: Sequence[str], tag: str, attributes: str = "") -> str:
    return f"<tr>{''.join(f'<{tag}{attributes}>{escape(x)}</{tag}>' for x in cells)}</tr>"


def _text(cell: Any) -> str:
    text = (
        f"{cell:.6g}" if isinstance(cell, float | np.floating) else " ".join(str(cell).splitlines())
    )
    return text if len(text) <= LONGEST_CELL else text[: LONGEST_CELL - 3] + "..."
