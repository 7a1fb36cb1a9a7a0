"""The built-in linear methods, by their public names and arguments."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from ...diagnostics import AlignedFeatures, ImportanceWeights, MMDWeights
from ...errors import TransQError, show
from ...methods import DWOLS, OLS, Lasso, TransLasso
from ...methods.paper import PaperTransLasso
from ...storage.values import read_value, write_value

_CLASSES: dict[str, Any] = {
    "TransLasso": TransLasso,
    "TransLasso.paper": PaperTransLasso,
    "Lasso": Lasso,
    "OLS": OLS,
    "DWOLS": DWOLS,
    "AlignedFeatures": AlignedFeatures,
    "ImportanceWeights": ImportanceWeights,
    "MMDWeights": MMDWeights,
}


def write_method(method: Any) -> Mapping[str, Any] | None:
    if method is None:
        return None
    name = next((name for name, kind in _CLASSES.items() if type(method) is kind), None)
    if name is None:
        raise TransQError(
            f"A file can name only TransLasso, Lasso, OLS and DWOLS, not {show(method)[:80]}. Use pickle or "
            "joblib.dump, and open the result only if you trust it."
        )
    given = {field.name: getattr(method, field.name) for field in dataclasses.fields(method) if field.init}
    return {
        "name": name,
        "arguments": {k: (write_method if k == "shift" else write_value)(v) for k, v in given.items()},
    }


def read_method(saved: Mapping[str, Any] | None) -> Any:
    if saved is None:
        return None
    kind = _CLASSES[saved["name"]]
    unknown = saved["arguments"].keys() - {field.name for field in dataclasses.fields(kind)}
    if unknown:
        raise TransQError(f"Its method has the argument {min(unknown)}, from a newer transq. Upgrade transq.")
    return kind(
        **{k: (read_method if k == "shift" else read_value)(v) for k, v in saved["arguments"].items()}
    )


def as_in_version_1(method: Any, has_source: bool) -> Any:
    """The method that fits as it did when the file was written, before the contrasts had a model of their own."""
    method = method or (TransLasso() if has_source else Lasso())
    if isinstance(method.shift, MMDWeights):
        method = dataclasses.replace(method, shift=dataclasses.replace(method.shift, whole_rows=True))
    return (
        dataclasses.replace(method, separate_contrasts=False)
        if isinstance(method, TransLasso | Lasso)
        else method
    )
