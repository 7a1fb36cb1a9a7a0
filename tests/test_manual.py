"""The docstrings, the API reference and the list of constants agree with the code."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import transq as tq
from tests.release.interface import public_objects

ROOT = Path(__file__).parents[1]
# Of methods and weights.
FOR_THE_BACKWARD_PASS = {"fit", "settled", "is_outgrown", "check_terms", "row_weights", "alignments"}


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


def test_the_manual_lists_every_tuning_constant_with_its_value():
    text, listed = (ROOT / "docs" / "constants.md").read_text("utf-8"), {}
    for module, name, value in re.findall(r"^\| `([\w.]+)` \| `(\w+)` \| (.+?) \|", text, re.MULTILINE):
        listed[module, name] = eval(value, {})
    found = {}
    for package in ("solvers", "methods", "imputation", "learner", "inference", "diagnostics"):
        for path in ROOT.glob(f"transq/{package}/**/*.py"):
            module = ".".join(path.relative_to(ROOT / "transq").with_suffix("").parts)
            values = vars(importlib.import_module(f"transq.{module}"))
            for names in re.findall(r"^([A-Z][A-Z_, ]+) = [(\d]", path.read_text("utf-8"), re.MULTILINE):
                found |= {(module, name): values[name] for name in names.split(", ")}
    assert listed == found
