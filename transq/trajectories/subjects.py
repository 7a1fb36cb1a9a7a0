"""Finding each subject's row at each stage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, looked_up
from ..errors import TransQError, count, few, nearest, show
from .columns import natural_key, warn_of_near_duplicates
from .layout import Layout, find_label
from .stages import read_stages
from .table import Rows, Table


@dataclass(frozen=True)
class Trajectories:
    """A checked study: `positions[i, t]` is the table row of subject i at stage t, or -1."""

    table: Table
    layout: Layout
    positions: Ints
    task: Ints  # by subject; 0 is the target
    previous: Ints | None  # by table row, in long data
    n_blank: int

    def rows(self, t: int) -> tuple[Ints, Rows]:
        """The subjects present at a stage, and their rows."""
        subjects = np.flatnonzero(self.positions[:, t] >= 0)
        return subjects, Rows(self.table, self.positions[subjects, t], self.previous)

    @property
    def first_rows(self) -> Ints:
        """Each subject's first row in the table."""
        return self.positions[np.arange(len(self.task)), np.argmax(self.positions >= 0, axis=1)]


def locate(
    table: Table,
    id: str | None,
    stage: str | None,
    task: str | None,
    *,
    target: Any,
    align: str,
    stages: tuple[Any, ...] | None,
    gaps: bool = False,
    needs_target: bool = True,
) -> Trajectories:
    """Check the key columns and place every row. `stages` are the labels, when they are already known.

    `gaps` allows partial trajectories. Without `needs_target`, the target may have no rows yet.
    """
    table.id = id
    if task is None and target is not None:
        raise TransQError(
            f"target={show(target)} needs task=, the column that says which cohort a row is from."
        )
    if stage is not None and id is None:
        raise TransQError("Long data need id=, the column that identifies the subject, as well as stage=.")
    keys = {name: table.codes(name) for name in (id, task) if name is not None}
    if stage is not None:
        keys[stage] = read_stages(table, stage) if stages is None else _known_stages(table, stage, stages)
    rows = _filled_rows(table, {name: codes for name, (codes, _) in keys.items()})
    if not rows.size:
        raise TransQError("The frame is empty: it has no rows with data.")

    tasks: tuple[Any, ...] = ("target",)
    row_task = np.zeros(len(rows), np.int64)
    if task is not None:
        row_task, tasks = _tasks(task, keys[task][0][rows], keys[task][1], target, needs_target)
    subject = np.arange(len(rows))
    if id is not None:
        codes, ids = keys[id]
        if pd.api.types.infer_dtype(ids) != "integer":
            warn_of_near_duplicates(id, ids)
        subject = np.unique(row_task * len(ids) + _ranks(ids)[codes[rows]], return_inverse=True)[1]
    subject_task = np.zeros(subject.max() + 1, np.int64)
    subject_task[subject] = row_task

    if stage is None:
        assert stages is not None
        _refuse_repeats(
            table, rows, subject, "Wide data have one row per subject; for long data, give stage=."
        )
        positions = np.empty((len(subject_task), len(stages)), np.int64)
        positions[subject] = rows[:, None]
        previous = None
    else:
        time, stages = keys[stage][0][rows], tuple(keys[stage][1])
        hint = "" if task else " If ids repeat between cohorts, give task=."
        _refuse_repeats(table, rows, subject * len(stages) + time, f"Keep one row for each {stage!r}.{hint}")
        positions = np.full((len(subject_task), len(stages)), -1)
        positions[subject, time] = rows
        previous = np.full(table.n, -1)
        previous[rows] = np.where(time > 0, positions[subject, time - 1], -1)
    layout = Layout(id, stage, task, stages, tasks, align)
    found = Trajectories(table, layout, positions, subject_task, previous, table.n - len(rows))
    return found if stage is None else replace(found, positions=aligned(found, gaps))


def locate_new(table: Table, layout: Layout) -> Trajectories:
    """Place the rows of new long data among a fit's stages. Trajectories may be partial."""
    task, target = None, None
    if layout.task is not None and layout.task in table and table.codes(layout.task)[0].max() >= 0:
        task, target = layout.task, layout.tasks[0]
    known: dict[str, Any] = {"target": target, "align": layout.align, "stages": layout.stages}
    return locate(
        table, layout.id, layout.stage, task, **known, gaps=layout.align == "start", needs_target=False
    )


def aligned(found: Trajectories, gaps: bool = False) -> Ints:
    """The positions, checked for gaps and, under `align="end"`, moved so that all end at the last stage."""
    positions, stages = found.positions, found.layout.stages
    present = positions >= 0
    first, spare = present.argmax(axis=1), present[:, ::-1].argmax(axis=1)
    broken = np.flatnonzero(present.sum(axis=1) < len(stages) - spare - first)
    if broken.size and not gaps:
        skipped = first[broken[0]] + np.argmin(present[broken[0], first[broken[0]] :])
        raise TransQError(
            f"There is a gap in the trajectory of {count(len(broken), 'subject')} "
            f"({found.table.describe(found.first_rows[broken])}); the first skips stage "
            f"{show(stages[skipped])}. Supply the missing stage, cut the trajectory at the gap, or number "
            "each subject's visits in turn."
        )
    if found.layout.align == "start":
        return positions
    return np.take_along_axis(positions, np.arange(len(stages)) - spare[:, None], axis=1)


def _known_stages(table: Table, name: str, stages: tuple[Any, ...]) -> tuple[Ints, list[Any]]:
    codes, labels = table.codes(name)
    found = {int(i): find_label(labels[i], stages) for i in np.unique(codes[codes >= 0])}
    unknown = [labels[i] for i, position in found.items() if position is None]
    if unknown:
        raise TransQError(
            f"Column {name!r} has stages that the fit lacks: {few(unknown)}. It has {few(stages, 10)}."
        )
    return looked_up([found.get(i, -1) for i in range(len(labels))], codes), list(stages)


def _filled_rows(table: Table, keys: dict[str, Ints]) -> Ints:
    """The rows that are not wholly blank. They must have every key."""
    if not table.names:
        return np.zeros(0, np.int64)
    suspects = np.arange(table.n)
    for name in [*keys, *table.names]:
        if not suspects.size:
            break
        if name in keys:
            suspects = suspects[keys[name][suspects] < 0]
        else:
            cells = table.frame.iloc[suspects, table.names.index(name)]
            blank = cells.isna().to_numpy(bool)
            if cells.dtype.kind not in "iufb":
                blank = blank | (cells.astype(object).astype(str).str.strip() == "").to_numpy(bool)
            suspects = suspects[blank]
    rows = np.delete(np.arange(table.n), suspects)
    for name, codes in keys.items():
        absent = rows[codes[rows] < 0]
        if absent.size:
            raise TransQError(
                f"Column {name!r} is missing in {count(len(absent), 'row')} ({table.describe(absent)}). "
                "Fill it in, or drop those rows."
            )
    return rows


def _tasks(
    name: str, codes: Ints, labels: list[Any], target: Any, needs_target: bool
) -> tuple[Ints, tuple[Any, ...]]:
    """Number the tasks, the target first."""
    seen = sorted(np.unique(codes).tolist(), key=lambda i: natural_key(labels[i]))
    tasks = [labels[i] for i in seen]
    warn_of_near_duplicates(name, tasks)
    if target is None and len(tasks) > 1:
        raise TransQError(
            f"task={name!r} needs target=, the cohort to learn for. Choose from {few(tasks, 10)}."
        )
    first = 0 if target is None else find_label(target, tasks)
    if first is None and needs_target:
        raise TransQError(f"The target {show(target)} is not in column {name!r}. {nearest(target, tasks)}")
    if first is None:
        seen, labels = [len(labels), *seen], [*labels, target]
    else:
        seen.insert(0, seen.pop(first))
    number = np.zeros(len(labels), np.int64)
    number[seen] = np.arange(len(seen))
    return number[codes], tuple(labels[i] for i in seen)


def _ranks(ids: list[Any]) -> Ints:
    """Each id's place in an order that does not depend on the rows' order or on the dtype."""
    if pd.api.types.infer_dtype(ids) == "integer":
        return np.argsort(np.argsort(ids))
    return np.argsort(sorted(range(len(ids)), key=lambda i: natural_key(ids[i])))


def _refuse_repeats(table: Table, rows: Ints, key: Ints, remedy: str) -> None:
    repeated = rows[np.bincount(key)[key] > 1]
    if repeated.size:
        raise TransQError(
            f"{count(len(repeated), 'row')} repeat a subject and stage ({table.describe(repeated)}): "
            f"they are duplicates. {remedy}"
        )
