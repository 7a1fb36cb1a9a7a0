"""A Markdown extension that typesets TeX as MathML, which browsers show without a script or a network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(match: re.Match[str]) -> str:
    mathml = convert(html.unescape(match[2]).strip(), display="block" if match[1] == "div" else "inline")
    if "\\" in mathml:
        raise ValueError(f"This equation has a command that cannot be typeset: {match[2]}")
    return mathml


class _Typesetter(Postprocessor):
    def run(self, text: str) -> str:
        return _EQUATION.sub(_typeset, text)


class _Equations(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Typesetter(md), "equations", priority=0)


def makeExtension() -> Extension:
    return _Equations()
