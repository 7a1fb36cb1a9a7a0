"""The docstrings, the API reference and the list of constants agree with the code, and the examples run."""

import ast
import dataclasses
import enum
import functools
import importlib
import inspect
import numbers
import re
import textwrap
import types
from pathlib import Path

import pytest

import transq as tq
from tests.release.interface import public_objects

ROOT = Path(__file__).parents[1]
# Of methods and weights.
FOR_THE_BACKWARD_PASS = {"fit", "settled", "is_outgrown", "check_terms", "row_weights", "alignments"}

# By module, the constants that decide no result. The members of an enum and all of `transq.plot` are exempt too.
CODES_AND_INDICES = {
    "diagnostics.assumptions": "_UNKNOWN",
    "induction": "ENDED UNKNOWN",
    "inference.value.policies": "AS_OBSERVED",
    "learner.boosting": "LEAF",
    "learner.terms": "UNCALIBRATED",
    "methods.basis": "CONSTANT",
    "methods.contrasts.prior": "BASELINE CONFOUNDER MAIN PROGNOSTIC MODIFIER UNPENALISED",
    "methods.contrasts.terms": "N_SUMS",
    "sepsis.doses": "LEVELS",
    "sepsis.dynamics": "N_STATES DEATH SURVIVAL",
    "solvers.homotopy": (
        "_INACTIVE _ACTIVE _REDUNDANT _SIZE _REACHED _NEXT_FREE _STEPS_LEFT _HAS_GRID _PENALTY _LEAST_AIC"
    ),
    "storage.envelope": "VERSION",
    "trajectories.actions": "NO_ACTION OTHER_ACTION",
}
LOOK_OF_TEXT = {
    "diagnostics.summary": "_MOST_ROWS",
    "inference.effects.summary": "_MOST_TASK_ROWS",
    "progress": "_DELAY",
    "report.cases": "_MOST_CELLS _MOST_CASES",
    "report.details": "_MOST_LISTED",
    "report.document": "WIDTH _PAGE_ROWS",
    "report.headline": "_MOST_ROWS",
    "report.imputation": "_MOST_COLUMNS _MOST_TASKS _DIGITS",
    "report.model": "_MOST_NAMED _MOST_REASONS",
    "report.rules": "_MOST_LINES _MOST_ROWS",
    "report.sources": "_MOST_LISTED _LONGEST_NAMES",
    "report.wording": "_FEWEST_DIGITS _MOST_DIGITS _USUAL_DIGITS _MOST_DRIVERS _LEAST_DRIVER",
    "results.imputed": "_MOST_NAMED",
    "study.recording": "_MOST_COLUMNS _MOST_SOURCES",
}
EXEMPT = {
    f"{module}.{name}"
    for module, names in (*CODES_AND_INDICES.items(), *LOOK_OF_TEXT.items())
    for name in names.split()
}

OPEN_WITH_A_SHELL_COMMAND = {"benchmarks.md", "paper.md"}
PAGES = sorted(page.name for page in ROOT.glob("docs/*.md") if page.name not in OPEN_WITH_A_SHELL_COMMAND)


def public_functions():
    for name, value in public_objects().items():
        if not isinstance(value, type):
            yield name, value
            continue
        is_setting = issubclass(value, tq.Method) or name.endswith(("Weights", "AlignedFeatures"))
        for member, function in inspect.getmembers(value, inspect.isfunction):
            if not member.startswith("_") and not (is_setting and member in FOR_THE_BACKWARD_PASS):
                yield f"{name}.{member}", function


def written_docstring(value):
    """What the source says: a dataclass without a docstring is given its signature as one."""
    text = value.__doc__ or ""
    return "" if text.startswith(f"{value.__name__}(") else text


def test_a_dataclass_without_a_docstring_is_caught():
    @dataclasses.dataclass
    class Bare(tq.Lasso):
        size: int = 0

    assert Bare.__doc__
    assert not written_docstring(Bare)


def test_every_public_name_has_a_docstring():
    assert [
        name
        for name, value in (*public_objects().items(), *public_functions())
        if not written_docstring(value)
    ] == []


def test_every_public_function_says_what_it_returns():
    returning = {name: f for name, f in public_functions() if f.__annotations__["return"] != "None"}
    assert len(returning) > 50
    assert [name for name, function in returning.items() if "Returns\n" not in function.__doc__] == []


def test_the_api_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert set(re.findall(r"^::: transq\.(\S+)", text, re.MULTILINE)) == public_objects().keys()


def assigned_names(node, prefix=""):
    """The names that a module assigns outside its functions. A class's are given as `Class.name`."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ClassDef):
            yield from assigned_names(child, f"{prefix}{child.name}.")
        elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
            yield prefix + child.id
        elif not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef):
            yield from assigned_names(child, prefix)


def is_numeric(value):
    if isinstance(value, tuple):
        return bool(value) and all(map(is_numeric, value))
    return isinstance(value, numbers.Number) and not isinstance(value, bool | enum.Enum)


def constants_in(source, module):
    """The upper-case numbers and tuples of numbers. The values are the module's, since some are computed."""
    values = {
        name: functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)
        for name in assigned_names(ast.parse(source))
        if name.rpartition(".")[2].isupper()
    }
    return {name: value for name, value in values.items() if is_numeric(value)}


@pytest.fixture(scope="module")
def constants():
    """All of the package's, by dotted name without the leading `transq.`."""
    found = {}
    for path in ROOT.glob("transq/**/*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for name, value in constants_in(path.read_text("utf-8"), importlib.import_module(module)).items():
            found[f"{module}.{name}".removeprefix("transq.")] = value
    return found


def test_the_finder_sees_underscored_names_and_every_form_of_constant():
    source = textwrap.dedent("""
        import enum
        from math import pi as IMPORTED
        _HIDDEN = 3
        L1_SHARE: float = -0.5
        _LOW, HIGH = 1 / 4, 2 * _HIDDEN
        GRID = (0, (1, 2))
        if GRID:
            GUARDED = 1
        class Model:
            _STEPS = 7
            size = 1
        class Code(enum.IntEnum):
            FIRST = 0
        def function():
            LOCAL = 1
        TEXT, FLAG, EMPTY, MIXED, lower = "1", True, (), (1, "a"), 1
    """)
    module = types.ModuleType("example")
    exec(source, vars(module))
    assert constants_in(source, module) == {
        "_HIDDEN": 3,
        "L1_SHARE": -0.5,
        "_LOW": 0.25,
        "HIGH": 6,
        "GRID": (0, (1, 2)),
        "GUARDED": 1,
        "Model._STEPS": 7,
    }


def test_every_exempt_constant_exists(constants):
    assert sorted(EXEMPT - constants.keys()) == []


def test_the_manual_lists_every_tuning_constant_with_its_value(constants):
    text = (ROOT / "docs" / "constants.md").read_text("utf-8")
    rows = re.findall(r"^\| `([\w.]+)` \| `([\w.]+)` \| (.+?) \|", text, re.MULTILINE)
    names = [f"{module}.{name}" for module, name, _ in rows]
    listed = {name: eval(value, {}) for name, (*_, value) in zip(names, rows, strict=True)}
    wanted = {name: v for name, v in constants.items() if name not in EXEMPT and not name.startswith("plot.")}
    faults = [
        *(f"missing: {name} = {wanted[name]}" for name in wanted.keys() - listed.keys()),
        *(f"stale: {name}" for name in listed.keys() - wanted.keys()),
        *(f"listed twice: {name}" for name in listed if names.count(name) > 1),
        *(
            f"another value: {name} is {wanted[name]}, but is listed as {listed[name]}"
            for name in listed.keys() & wanted.keys()
            if listed[name] != wanted[name]
        ),
    ]
    if faults:
        advice = "Correct docs/constants.md, or exempt in this file a constant that decides no result."
        pytest.fail("\n".join([advice, *sorted(faults)]), pytrace=False)


def opening_example(text):
    """The first Python block; None if a `##` heading comes before it, or if there is none."""
    first = re.search(r"^##|^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return first and first[1]


def test_only_a_block_before_the_first_heading_opens_a_page():
    block = "```python\n## a comment\nx = 1\n```\n"
    assert opening_example(f"# Title\n{block}## Heading\n```python\ny\n```\n") == "## a comment\nx = 1\n"
    assert opening_example(f"# Title\n## Heading\n{block}") is None
    assert opening_example("# Title\n```sh\nls\n```\n") is None


@pytest.mark.parametrize("page", PAGES)
def test_each_page_opens_with_an_example_that_runs(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    example = opening_example((ROOT / "docs" / page).read_text("utf-8"))
    assert example, f"docs/{page} has no ```python block before its first ## heading."
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    try:
        exec(compile(example, f"<first block of docs/{page}>", "exec"), {"__name__": "__main__"})
    finally:
        plt.close("all")
