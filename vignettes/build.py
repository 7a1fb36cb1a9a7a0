"""Run the vignettes' Python blocks, and write their output and figures into the Markdown.

    python vignettes/build.py [name ...]    rebuild in place
    python vignettes/build.py --check       run at a small size, and write nothing

A block's last expression is shown, as in a notebook. Three comments, each on one line, steer the build:

    <!-- figure: text -->       the alternative text of the next block's figure
    <!-- small: old => new -->  a replacement that --check makes in the page's code
    <!-- claim: expression -->  what the prose relies on; a rebuild reports it if it is false
"""

from __future__ import annotations

import argparse
import ast
import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import transq as tq

HERE = Path(__file__).resolve().parent
OUTPUT = re.compile(r"\n<!-- output -->\n.*?<!-- end -->\n", re.DOTALL)
SMALL = re.compile(r"^<!-- small: (.*) => (.*) -->$", re.MULTILINE)
PIECE = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n|^<!-- (?P<kind>figure|claim): (?P<text>.*) -->$", re.M
)


class Page:
    """One vignette. Its blocks share a namespace."""

    def __init__(self, path: Path, is_small: bool) -> None:
        self.path, self.is_small = path, is_small
        self.source = OUTPUT.sub("", path.read_text(encoding="utf-8"))
        self.names: dict[str, Any] = {"__name__": "__main__"}
        self.figures: dict[str, bytes] = {}
        self.problems: list[str] = []
        self._caption = ""

    def run(self) -> str:
        """The page with fresh output."""
        source = self.source
        for old, new in SMALL.findall(source) if self.is_small else []:
            if old not in SMALL.sub("", source):
                self.problems.append(f"there is no {old!r} to make small")
            source = source.replace(old, new)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = PIECE.sub(self._piece, source)
        if any(path in text for path in (folder, str(HERE), str(Path(tq.__file__).parent))):
            self.problems.append("the output holds a path of this machine")
        return text

    def _piece(self, match: re.Match[str]) -> str:
        if match["kind"] == "figure":
            self._caption = match["text"]
        elif match["kind"] == "claim":
            if not self.is_small and not eval(match["text"], self.names):
                self.problems.append(f"the prose relies on {match['text']}, which is false")
        elif parts := [*self._printed(match["code"]), *self._drawn()]:
            return f"{match[0]}\n<!-- output -->\n" + "\n\n".join(parts) + "\n<!-- end -->\n"
        return match[0]

    def _printed(self, code: str) -> list[str]:
        """Run a block, and return what it showed, warnings included."""
        tree, out = ast.parse(code), io.StringIO()
        last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
        with contextlib.redirect_stdout(out), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tq.TransQWarning)
            exec(compile(tree, self.path.name, "exec"), self.names)
            if isinstance(last, ast.Expr):
                value = eval(compile(ast.Expression(last.value), self.path.name, "eval"), self.names)
                if value is not None and not plt.get_fignums():
                    print(value)
        ours = dict.fromkeys(str(w.message) for w in caught if w.category is tq.TransQWarning)
        for other in (w for w in caught if w.category is not tq.TransQWarning):
            print(f"{self.path.name}: {other.category.__name__}: {other.message}", file=sys.stderr)
        lines = [textwrap.fill(f"TransQWarning: {text}", 100, subsequent_indent="  ") for text in ours]
        lines += [line.rstrip() for line in out.getvalue().splitlines()]
        return ["\n".join(["```text", *lines, "```"])] if lines else []

    def _drawn(self) -> list[str]:
        """Keep the open figures as PNG files, and return the links to them."""
        links = []
        for number in plt.get_fignums():
            name, image = f"figures/{self.path.stem}-{len(self.figures) + 1}.png", io.BytesIO()
            plt.figure(number).savefig(image, dpi=90, metadata={"Software": None})
            self.figures[name] = image.getvalue()
            links.append(f"![{self._caption}]({name})")
            if not self._caption:
                self.problems.append(f"{name} has no figure comment")
        plt.close("all")
        self._caption = ""
        return links

    def write(self, text: str) -> None:
        (HERE / "figures").mkdir(exist_ok=True)
        for old in (HERE / "figures").glob(f"{self.path.stem}-[0-9]*.png"):
            old.unlink()
        for name, content in self.figures.items():
            (HERE / name).write_bytes(content)
        self.path.write_text(text, encoding="utf-8")


def main() -> int:
    pages = {path.stem: path for path in sorted(HERE.glob("*.md")) if path.name != "README.md"}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(pages)}; by default all")
    parser.add_argument("--check", action="store_true", help="run at a small size, and write nothing")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in pages]:
        parser.error(f"there is no vignette {unknown[0]!r}")
    plt.switch_backend("Agg")
    pd.set_option("display.width", 110, "display.max_columns", 30)
    has_failed = False
    for name in arguments.names or pages:
        page = Page(pages[name], arguments.check)
        text = page.run()
        if not arguments.check:
            page.write(text)
        print(f"{name}: {'; '.join(page.problems) or 'ok'}")
        has_failed |= bool(page.problems)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
