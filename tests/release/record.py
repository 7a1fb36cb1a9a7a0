"""Record a release's numbers, interface and files in a folder named for its version.

When releasing, run `python -m release.record` in `tests`. A folder that exists is never written again.
"""

import json
import warnings
from pathlib import Path

import transq as tq

from . import cases
from .interface import interface


def write_lines(path, entries):
    """JSON with an entry on each line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tq.TransQWarning)
    folder = Path(__file__).parent / tq.__version__
    folder.mkdir()
    numbers = {case: {k: v.tolist() for k, v in cases.numbers(case).items()} for case in cases.CASES}
    write_lines(folder / "numbers.json", numbers)
    write_lines(folder / "interface.json", interface())
    cases.trial_fit().save(folder / "trial.json")
    cases.chain_fit(weights="weight").save(folder / "weighted.json")
    cases.play(cases.new_agent(has_source=False), range(14)).save(folder / "agent.json")
