"""One run from recordings to tables, which can be stopped and resumed."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Callable, Generator, Mapping
from pathlib import Path

import sbldoa
from sbldoa.errors import InputError
from sbldoa.offline.tables.formats import FileRows, events_text, selections_text
from sbldoa.offline.tables.journal import Journal, digest
from sbldoa.offline.tables.matching import Matching, match_selections
from sbldoa.offline.tables.recordings import Entry
from sbldoa.offline.tables.rows import Row
from sbldoa.offline.tables.selections import Selections
from sbldoa.offline.tables.workers import Analyser, Outcome, Task, outcomes

_WRITING_SHARE = 0.1  # Of the run's time: the most that rewriting the growing tables may take.
_BRIEF_WRITE_S = 0.05  # A write that takes less than this is never put off.


class TableRun:
    """The tables always hold whole rows, in the order of the recordings' names.

    Args:
        tables: Each output's path, and whether it is in Raven's format.

    Attributes:
        tasks: All recordings to analyse.
        done: The outcomes so far, by the recording's name. At first, those of an earlier attempt.
        warnings, errors: About the selections. The errors name files that are not there.
    """

    def __init__(
        self,
        analyser: Analyser,
        entries: list[Entry],
        selections: Selections | None,
        tables: Mapping[Path, bool],
        force: bool,
    ) -> None:
        self._analyser, self._selections, self._tables = analyser, selections, tables
        matching = match_selections(selections, entries) if selections else Matching({}, [], [])
        self._indices, self.warnings, self.errors = matching
        self.tasks = [Task(entry, None) for entry in entries]
        if selections:
            self.tasks = [
                Task(entry, [selections.rows[index].box for index in indices])
                for entry, indices in sorted(self._indices.items())
            ]
        inputs = [path for entry in entries for path in entry.paths]
        _require_outputs(tables, [*inputs, *([str(selections.path)] if selections else [])])
        run = sbldoa.__version__, analyser.array.to_dict(), analyser.settings, analyser.opener
        self._journal = Journal(list(tables), _fingerprint(*run, bool(selections)), force)
        self._keys = {task.entry: _key(task) for task in self.tasks}
        self.done = {
            entry.name: Outcome(FileRows(*earlier[0]), earlier[1])
            for entry, key in self._keys.items()
            if (earlier := self._journal.finished.get(key))
        }

    @property
    def files(self) -> list[FileRows]:
        done = (self.done.get(task.entry.name) for task in self.tasks)
        return [outcome.found for outcome in done if outcome and outcome.found]

    def steps(
        self, n_jobs: int | None, on_share: Callable[[float], None]
    ) -> Generator[tuple[str, Outcome], None, None]:
        """Analyse what is left, and yield each recording's name and outcome once it is saved."""
        left = [task for task in self.tasks if task.entry.name not in self.done]
        due_s, is_complete = 0.0, False
        try:
            with contextlib.closing(outcomes(self._analyser, left, n_jobs, on_share)) as ended:
                for task, outcome in ended:
                    self.done[task.entry.name] = outcome
                    if outcome.found:
                        self._journal.add(self._keys[task.entry], outcome)
                    if outcome.found and (started_s := time.monotonic()) >= due_s:
                        self._write()
                        took_s = time.monotonic() - started_s
                        due_s = started_s + took_s / _WRITING_SHARE * (took_s > _BRIEF_WRITE_S)
                    yield task.entry.name, outcome
            is_complete = True
        finally:
            if self.files or not self.tasks:  # A run that read nothing replaces nothing.
                self._write()
            if is_complete or not (self.files or self._journal.finished):
                self._journal.remove()

    def _write(self) -> None:
        found: dict[int, tuple[FileRows, Row]] = {}
        for entry, indices in self._indices.items():
            if (outcome := self.done.get(entry.name)) and (file := outcome.found):
                found |= {i: (file, row) for i, row in zip(indices, file.rows, strict=True)}
        for path, is_raven in self._tables.items():
            if self._selections is None:
                text = events_text(self.files, is_raven)
            else:
                text = selections_text(self._selections, found, is_raven)
            self._journal.write_table(path, text)


def _require_outputs(tables: Mapping[Path, bool], inputs: list[str]) -> None:
    taken = {os.path.realpath(path) for path in inputs}
    for table in tables:
        if os.path.realpath(table) in taken:
            raise InputError(f"{table} is also an input, or the other table; choose another path.")
        if table.exists() and not table.is_file():
            raise InputError(f"{table} is a folder or a device; name a file to write.")
        taken.add(os.path.realpath(table))


def _fingerprint(*parts: object) -> str:
    return json.dumps(parts, default=repr)


def _key(task: Task) -> str:
    """It changes with the recording's files and with its selections."""
    stamps: list[object] = []
    for path in task.entry.paths:
        if os.path.isfile(path):
            stamps += os.path.realpath(path), os.path.getsize(path), os.path.getmtime(path)
        else:  # A pipe never holds the same twice.
            stamps.append(time.time_ns())
    return digest(_fingerprint(task, stamps).encode())
