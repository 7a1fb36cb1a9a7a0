"""The public functions, classes and arguments, as plain data."""

import inspect
from types import ModuleType

import transq as tq

from . import cases


def arguments(function):
    """Each argument's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def public_objects():
    """What `transq` and its public modules export, and the classes of what those return."""
    found = {}
    for name in tq.__all__:
        value = getattr(tq, name)
        if isinstance(value, ModuleType):
            found |= {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        else:
            found[name] = value
    return found


def returned_objects():
    fit = cases.trial_fit(tq.OLS())
    results = [fit, fit.summary(), fit.bootstrap(n_boot=2), fit.evaluate(), fit.check_assumptions(1)]
    return {type(result).__name__: result for result in results}


def interface():
    """By dotted name, the arguments of what can be called, and None for an attribute."""
    found = {}
    returned = returned_objects()
    for name, value in (public_objects() | returned).items():
        if name not in returned and not (isinstance(value, type) and issubclass(value, BaseException)):
            found[name] = arguments(value)
        elif name not in returned:
            continue
        for member in (m for m in dir(value) if not m.startswith("_") and not inspect.isfunction(value)):
            inner = getattr(value, member)
            # isroutine() also passes a cached property, which is an attribute.
            is_method = inspect.isroutine(inner) and callable(inner)
            found[f"{name}.{member}"] = arguments(inner) if is_method else None
    return found
