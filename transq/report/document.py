"""A document of tables and paragraphs, rendered through statsmodels' tables."""

from __future__ import annotations

import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

WIDTH = 100
_PAGE_ROWS = 36  # a LaTeX table cannot break across pages, so a longer one is split
# The signs common in column names that pdflatex cannot read as they are.
_SIGN_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega leq geq neq approx infty"
)
_SIGNS = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ≤≥≠≈∞", _SIGN_NAMES.split(), strict=True))
_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        **{
            "~": r"\textasciitilde{}",
            "^": r"\textasciicircum{}",
            "\\": r"\textbackslash{}",
            "|": r"\textbar{}",
        },
        **{
            "<": r"\textless{}",
            ">": r"\textgreater{}",
            "[": "{[}",
            "]": "{]}",
            "*": "{*}",
            "`": r"\textasciigrave{}",
        },
        **{'"': r"\texttt{\char34}", "'": r"\textquotesingle{}"},
        **{sign: f"$\\{name}$" for sign, name in _SIGNS.items()},
        **{"−": "$-$", **{digit: f"$_{i}$" for i, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}},
    }
)
# Sets \transqtable in the largest type that fits the line, and scales it further if graphicx is loaded.
_FIT_TO_LINE = r"""\sbox0{\small\transqtable}%
\ifdim\wd0>\linewidth\tabcolsep=3pt\sbox0{\footnotesize\transqtable}\fi
\ifdim\wd0>\linewidth\sbox0{\scriptsize\transqtable}\fi
\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\noindent\usebox0\par"""
_STYLE = (
    "<style>.transq{line-height:1.35;max-width:60em;overflow-x:auto}"
    ".transq h4{margin:1.1em 0 .3em}.transq p{margin:.3em 0}"
    ".transq pre{white-space:pre-wrap;margin:.3em 0}.transq table{border-collapse:collapse;margin:0}"
    ".transq table td,.transq table th{padding:.15em .7em;text-align:right;font-variant-numeric:tabular-nums}"
    ".transq table th{border-bottom:1px solid #888}.transq table .left{text-align:left}"
    ".transq table th,.transq table td:not(.left){white-space:nowrap}</style>"
)


def number(value: float, digits: int = 4) -> str:
    """A number to a few significant digits; a dash for NaN."""
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    if 1e-4 <= abs(value) < 1e7:
        return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return f"{value:.{max(digits - 2, 0)}e}"


def column_of(values: Sequence[float]) -> list[str]:
    """Numbers with one count of decimals, as R prints them; those it would hide keep their own digits."""
    sizes = sorted(abs(value) for value in values if value and math.isfinite(value))
    if not sizes or not 1e-4 <= sizes[len(sizes) // 2] < 1e7:
        return [number(value) for value in values]
    places = max(2 - math.floor(math.log10(min(sizes[len(sizes) // 2], sizes[-1] / 10))), 0)
    return [f"{v:.{places}f}" if 10.0**-places <= abs(v) < 1e9 else number(v, 2) for v in values]


def grid_of(table: Any) -> Any:
    """A frame of numbers as an array of text, all with one count of decimals."""
    return np.array(column_of(table.to_numpy().ravel().tolist()), object).reshape(table.shape)


def p_value(value: float) -> str:
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


@dataclass(frozen=True)
class Section:
    """A heading, then any of: lines of code, a table, paragraphs."""

    title: str
    headers: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    text: Sequence[str] = ()
    code: Sequence[str] = ()
    left: Sequence[int] = (0,)  # the table's left-aligned columns

    def table(self, escape: Callable[[str], str]) -> Any:
        """statsmodels' table, with its headers as the first row."""
        from statsmodels.iolib.table import SimpleTable

        return SimpleTable(
            [[escape(" ".join(str(cell).splitlines())) for cell in row] for row in (self.headers, *self.rows)]
        )

    @property
    def aligns(self) -> str:
        return "".join("l" if i in self.left else "r" for i in range(len(self.headers)))


class Summary:
    """A report of tables and notes. It prints as text, and shows as HTML in a notebook.

    Made by the `summary()` of a `Fit`, `Bootstrap`, `Evaluation` or `Assumptions`.
    """

    def __init__(self, title: str, sections: Sequence[Section]) -> None:
        self.title, self.sections = title, list(sections)

    def as_text(self) -> str:
        """The report as plain text.

        Returns
        -------
        str
        """
        blocks = [f"{self.title}\n{'=' * len(self.title)}"]
        for section in self.sections:
            lines = [f"{section.title}:"]
            lines += [_wrapped(line, hanging="      ") for line in section.code]
            if section.rows:
                plain = {
                    "table_dec_above": "",
                    "table_dec_below": "",
                    "colsep": "  ",
                    "data_aligns": section.aligns,
                }
                lines += [f"  {line}".rstrip() for line in section.table(str).as_text(**plain).splitlines()]
            hanging = "    " if len(section.text) > 1 else "  "
            lines += [_wrapped(text, hanging) for text in section.text]
            blocks.append("\n".join(lines))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        """The report as an HTML fragment, with every name and label escaped.

        Returns
        -------
        str
        """
        classes = "transq tex2jax_ignore mathjax_ignore"  # a notebook must not typeset a name that has a $
        parts = [f'<div class="{classes}">{_STYLE}<h3>{html.escape(self.title)}</h3>']
        for section in self.sections:
            parts.append(f"<h4>{html.escape(section.title)}</h4>")
            if section.code:
                parts.append("<pre>" + html.escape("\n".join(section.code)) + "</pre>")
            if section.rows:
                table = section.table(html.escape)
                for i, row in enumerate(table):
                    for j, cell in enumerate(row):
                        tag = "td" if i else "th"
                        cell.data = f"<{tag}{' class=left' if j in section.left else ''}>{cell.data}</{tag}>"
                parts.append(table.as_html(data_fmts=["%s"], data_fmt="%s"))
            parts += [f"<p>{html.escape(text)}</p>" for text in section.text]
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """The report as a LaTeX fragment.

        Returns
        -------
        str
            Its tables need the booktabs package; with graphicx, the widest shrink to fit.
        """
        parts = [rf"\subsection*{{{_latex(self.title)}}}"]
        for section in self.sections:
            parts.append(rf"\subsubsection*{{{_latex(section.title)}}}")
            parts += [rf"{{\raggedright\noindent\texttt{{{_latex(line)}}}\par}}" for line in section.code]
            for start in range(0, len(section.rows), _PAGE_ROWS):
                parts.append(_latex_table(replace(section, rows=section.rows[start : start + _PAGE_ROWS])))
            parts += [rf"\noindent {_latex(text)}\par" for text in section.text]
        return "\n".join(parts)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class Summarised(ABC):
    """A result that prints as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _latex_cell(text: str) -> str:
    return re.sub(r"^-(?=\d[\d.,]*(e.\d+)?( |$))", "$-$", _latex(text))


def _latex_table(section: Section) -> str:
    style = {"data_aligns": section.aligns, "replacements": {}}
    lines = section.table(_latex_cell).as_latex_tabular(center=False, **style).splitlines()
    lines.insert(lines.index(r"\toprule") + 2, r"\midrule")
    return "\n".join([r"{\def\transqtable{%", *lines[:-1], lines[-1] + "}%", _FIT_TO_LINE + r"}\smallskip"])


def _wrapped(text: str, hanging: str) -> str:
    """Indented lines that fit the width. No line breaks at a hyphen, or within an equation such as `dose = 1`."""
    unbroken = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
    lines = textwrap.fill(
        text.replace(" = ", unbroken),
        WIDTH,
        initial_indent="  ",
        subsequent_indent=hanging,
        break_on_hyphens=False,
    )
    return lines.replace(unbroken, " = ")
