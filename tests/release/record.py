"""Record a release's numbers, interface and files in a folder named for its version.

When releasing, list what is new as `since_0_3.py` does, and import that as `added`. Then run
`PYTHONPATH=.. python -m release.record` in `tests`. A folder that exists is never written again.
"""

import json
import warnings
from pathlib import Path

import transq as tq

from . import cases
from . import since_0_3 as added
from .interface import interface


def write_lines(path, entries):
    """JSON with an entry on each line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tq.TransQWarning)
    folder = Path(__file__).parent / tq.__version__
    folder.mkdir()
    found = {name: case() for name, case in added.CASES.items()}
    for name, (make, read) in added.FILES.items():
        made = make()
        made.save(folder / name)
        found[name] = read(made)
    numbers = {name: {k: v.tolist() for k, v in cases.flat(each).items()} for name, each in found.items()}
    write_lines(folder / "numbers.json", numbers)
    write_lines(folder / "interface.json", interface())
