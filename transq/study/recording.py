"""Warnings of sources that were recorded otherwise than the target. `units` and `spellings` hold the rules."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, thinned
from ..errors import Notice, count, few, show
from ..methods import Method
from ..trajectories import Column
from ..trajectories.codes import missing_codes
from .prepared import Prepared
from .readings import Reading, Readings, Role
from .spellings import MOST_LABELS, coded_otherwise, mixes_binary_codings
from .units import LEVEL, Fault, Summary, faults, may_be_wild, wild_limit

_MOST_COLUMNS = 3  # with a warning each; the others share one
_MOST_SOURCES = 3  # whose figures a warning gives
# Large tasks are thinned, so that the check costs little beside the fit: to about this many values in all
# columns, but within these numbers of subjects.
_VALUES, _FEWEST_SUBJECTS, _MOST_SUBJECTS = 20_000, 60, 1000

_CLAIMS = {
    Fault.UNITS: "may be in other units or on another scale",
    Fault.ORIGIN: "may have another origin or other units",
    Fault.CONSTANT: "is constant",
    Fault.ZEROS: "may be filled with 0",
    Fault.WILD: "has wild values",
}
_REMEDIES = {
    Fault.UNITS: "If the units differ, convert them to the target's.",
    Fault.ORIGIN: "If the scales differ, convert them to the target's.",
    Fault.CONSTANT: "If it was not recorded there, set it to NaN.",
    Fault.ZEROS: "If 0 stands for an unknown value, set it to NaN.",
    Fault.WILD: "If they are mistakes, correct them or set them to NaN.",
}


class Finding(NamedTuple):
    reading: Reading
    sources: list[int]
    fault: Fault | None = None  # None for labels


def recording_notices(prepared: Prepared, methods: Sequence[Method]) -> list[Notice]:
    """A notice for each column in which a source that the methods use seems to be recorded differently."""
    readings = Readings.of(prepared, methods)
    table = prepared.trajectories.table
    numbers, labels = [], []
    for reading in readings.items:
        column = table.column(reading.name)
        if reading.is_category or (column.levels is not None and reading.place.role is not Role.OUTCOME):
            labels.append(reading)
        elif column.levels is None:
            numbers.append(reading)
    findings: list[Finding] = []
    if numbers:
        findings, binary = _compare_numbers(readings, numbers)
        labels += binary
    by_name: dict[str, Finding] = {}
    for finding in itertools.chain(_compare_labels(readings, labels), findings, _wild(readings, numbers)):
        earlier = by_name.setdefault(finding.reading.name, finding)
        if finding.fault == earlier.fault and len(finding.sources) > len(earlier.sources):
            by_name[finding.reading.name] = finding

    found = sorted(by_name.values(), key=lambda finding: finding.reading.place.role is Role.COVARIATE)
    if len(found) <= _MOST_COLUMNS + 1:
        return [_notice(readings, finding) for finding in found]
    rest = found[_MOST_COLUMNS:]
    sources = sorted({k for finding in rest for k in finding.sources})
    text = (
        f"Columns {few(finding.reading.name for finding in rest)} may also have been recorded differently in "
        f"{_sources(readings, sources)}. Nothing was converted."
    )
    notices = [_notice(readings, finding) for finding in found[:_MOST_COLUMNS]]
    return [*notices, Notice(text, "recording of other columns")]


def _compare_numbers(readings: Readings, numbers: list[Reading]) -> tuple[list[Finding], list[Reading]]:
    """What was found, and the columns whose numbers are better compared as labels."""
    is_read = np.any([positions >= 0 for positions in readings.positions.values()], axis=0)
    subjects = np.flatnonzero(is_read)
    tasks, starts = np.unique(readings.task[subjects], return_index=True)
    if len(tasks) < 2 or tasks[0] != 0:
        return [], []
    enough = min(max(_VALUES // len(numbers), _FEWEST_SUBJECTS), _MOST_SUBJECTS)
    kept = np.concatenate([thinned(own, enough) for own in np.split(subjects, starts[1:])])
    values, starts = readings.matrix(numbers, kept), np.searchsorted(readings.task[kept], tasks)
    summary = Summary.of(values, starts)
    is_outcome = np.array([reading.place.role is Role.OUTCOME for reading in numbers])
    found = faults(summary, values[:, : starts[1]], is_outcome)

    findings = []
    for j in np.flatnonzero(found.any(axis=1)):
        fault = Fault(found[j][found[j] > 0][0])
        sources = tasks[1:][found[j] == fault].tolist()
        if fault is Fault.CONSTANT:  # in the subjects that were thinned out, too
            every = readings.column(numbers[j]).values
            sources = [k for k in sources if np.ptp(_of_task(every, readings.task, k)) == 0]
        if sources:
            findings.append(Finding(numbers[j], sources, fault))
    return findings, [numbers[j] for j in np.flatnonzero(mixes_binary_codings(summary))]


def _compare_labels(readings: Readings, labels: list[Reading]) -> Iterator[Finding]:
    n_tasks = readings.prepared.arrays.n_tasks
    for reading in labels:
        column = readings.column(reading).categorical()
        if column.levels and not column.is_boolean:
            level, is_action = LEVEL / (len(labels) * (n_tasks - 1)), reading.place.role is Role.ACTION
            known = ~column.missing
            cells = readings.task[known] * len(column.levels) + column.values[known].astype(np.int64)
            counts = np.bincount(cells, minlength=n_tasks * len(column.levels)).reshape(n_tasks, -1)
            if sources := coded_otherwise(counts, column.levels, is_action, level):
                yield Finding(reading, sources)


def _wild(readings: Readings, numbers: list[Reading]) -> Iterator[Finding]:
    for reading in numbers:
        if reading.place.role is not Role.OUTCOME:
            continue
        values = readings.column(reading).values
        tasks, starts = np.unique(readings.task, return_index=True)
        suspects = tasks[may_be_wild(np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts))]
        if sources := [int(k) for k in suspects if _count_wild(values, readings.task, k)[0]]:
            yield Finding(reading, sources, Fault.WILD)


def _count_wild(values: Floats, task: Ints, k: int) -> tuple[int, float]:
    """How many of a source's outcomes are wild, and the distance from its median that they exceed."""
    target, source = _of_task(values, task, 0), _of_task(values, task, k)
    limit = wild_limit(target, source, len(values))
    wild = source[np.abs(source - np.median(source)) > limit]
    if wild.size:  # codes such as -999 have their own warning
        wild = wild[~np.isin(wild, missing_codes(Column(values)))]
    return len(wild), limit


def _of_task(values: Floats, task: Ints, k: int) -> Floats:
    return values[(task == k) & ~np.isnan(values)]


def _notice(readings: Readings, finding: Finding) -> Notice:
    reading, sources, fault = finding
    layout, column = readings.prepared.trajectories.layout, readings.column(reading)
    opening = "The target"
    if layout.is_long and len(layout.stages) > 1:
        opening = f"At stage {show(layout.stages[reading.place.t - reading.place.lag])}, the target"
    figures = [
        f"{'source' if k else opening} {show(layout.tasks[k])} has {_describe(column, readings.task, k, fault)}"
        for k in [0, *sources[:_MOST_SOURCES]]
    ]
    if fault is None:
        claim, remedy = (
            "may be coded differently",
            "If the labels mean the same, recode them as the target's.",
        )
    else:
        claim, remedy = _CLAIMS[fault], _REMEDIES[fault]
    text = (
        f"{reading.place.role} {reading.name!r} {claim} in {_sources(readings, sources)}. "
        f"{'; '.join(figures)}. Nothing was converted. {remedy}"
    )
    return Notice(text, f"recording of {reading.name}")


def _sources(readings: Readings, sources: list[int]) -> str:
    names = [readings.prepared.trajectories.layout.tasks[k] for k in sources]
    return f"{'source' if len(names) == 1 else 'sources'} {few(names)}"


def _describe(column: Column, task: Ints, k: int, fault: Fault | None) -> str:
    """A task's labels, or its median and spread. A saved fit keeps the text, so it shows no single subject."""
    if fault is None:
        labels = column.take(task == k).categorical().present_levels()
        return f"the {'label' if len(labels) == 1 else 'labels'} {few(labels, MOST_LABELS)}"
    values = _of_task(column.values, task, k)
    if np.ptp(values) == 0:
        return f"{_number(values[0])} in all {count(len(values), 'row')}"
    lower, median, upper = map(_number, np.quantile(values, [0.25, 0.5, 0.75]))
    text = f"median {median} (quartiles {lower} to {upper})"
    n_zero = int(np.count_nonzero(values == 0))
    if fault is Fault.WILD and k > 0:
        n_wild, limit = _count_wild(column.values, task, k)
        return f"{text}, with {count(n_wild, 'value')} more than {_number(limit)} from the median"
    if (fault is Fault.ZEROS and k > 0) or n_zero > len(values) / 4:
        return f"{text}, with 0 in {n_zero:,} of {count(len(values), 'row')}"
    return text


def _number(value: float) -> str:
    """Three significant digits, but whole years and the like in full."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
