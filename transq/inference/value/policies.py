"""The policies that can be evaluated, and their names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import TransQError, few, show
from ...report.labels import label
from ...results import Results
from ...trees import Tree

OBSERVED, TARGET_ONLY = "observed", "target-only"
AS_OBSERVED = -1  # in place of an action: whatever was done


def standard_policies(fit: Results, given: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    """The learnt, target-only, given and observed policies, by name."""
    if not isinstance(given, Mapping | list):
        raise TransQError(f"policies must be a dict from name to policy, or a list, not {show(given)[:80]}.")
    own = named(fit, [None, *([TARGET_ONLY] if fit.record.uses_sources else [])])
    others = named(fit, given)
    if own.keys() & others.keys():
        raise TransQError(
            f"The name {few(own.keys() & others.keys())} is taken by a standard policy. Choose another."
        )
    return own | others | {OBSERVED: OBSERVED}


def named(fit: Results, policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        return {str(name): policy for name, policy in policies.items()}
    found: dict[str, Any] = {}
    for policy in policies:
        name = _name(fit, policy)
        found[name if name not in found else f"{name} ({len(found) + 1})"] = policy
    return found


def at_choice(q: Floats, chosen: Ints, otherwise: Any) -> Floats:
    """Each row's entry of `q` for the action chosen, and `otherwise` where the choice is AS_OBSERVED."""
    return np.where(chosen == AS_OBSERVED, otherwise, q[np.arange(len(q)), np.maximum(chosen, 0)])


def is_word(policy: Any, *words: str) -> bool:
    return isinstance(policy, str) and policy in words


def _name(fit: Results, policy: Any, prefix: str = "always ") -> str:
    if policy is None or policy is fit:
        return "transfer" if fit.record.uses_sources else "learnt"
    if isinstance(policy, Tree):
        return f"tree of depth {policy.trees.depth}"
    if isinstance(policy, list):
        names = [_name(fit, part, prefix="") for part in policy]
        return _name(fit, policy[0]) if len(set(names)) == 1 else " then ".join(names)
    if callable(policy) or hasattr(policy, "recommend") or isinstance(policy, Mapping):
        name = getattr(policy, "__name__", "")
        return name if name.isidentifier() else "given"
    return policy if is_word(policy, OBSERVED, TARGET_ONLY) else prefix + label(policy)
