"""Finds the recording to which each row of a table of selections belongs."""

from __future__ import annotations

import operator
import os
from collections import defaultdict
from itertools import takewhile
from typing import NamedTuple

from sbldoa.errors import InputError, count
from sbldoa.offline.tables.formats import ADDED
from sbldoa.offline.tables.recordings import Entry
from sbldoa.offline.tables.selections import Selections


class Matching(NamedTuple):
    """The `indices` of each recording's rows. The `errors` name files that are not there."""

    indices: dict[Entry, list[int]]
    warnings: list[str]
    errors: list[str]


def match_selections(given: Selections, entries: list[Entry]) -> Matching:
    indices, warnings, errors = matching = Matching(defaultdict(list), [], [])
    named = dict.fromkeys(row.file for row in given.rows if row.file)
    if len(entries) > 1 and (row := next((r for r in given.rows if not r.file), None)):
        raise InputError(
            f"Line {row.line} of {given.path} names no file, and there are {len(entries)} "
            "recordings; give the one that it belongs to, or add a Begin File column."
        )
    if len(named) > 1 and not given.has_file_times:
        raise InputError(
            f"The times in {given.path} may run on from one file to the next; add the "
            "measurement File Offset (s) in Raven."
        )
    by_stem = defaultdict(list)
    for entry in entries:
        for stem in {_parts(path)[0] for path in entry.paths}:
            by_stem[stem].append(entry)
    owners = {file: _best_match(file, by_stem[_parts(file)[0]]) for file in named}
    if len(entries) == len(named) == 1 and not any(owners.values()):
        owners = dict.fromkeys(named, entries[0])
        warnings.append(
            f"{given.path} names {next(iter(named))}, and is used for {entries[0].name}."
        )
    for index, row in enumerate(given.rows):
        if owner := owners.get(row.file, entries[0]):
            indices[owner].append(index)
    if named and not indices:
        raise InputError(
            f"{given.path} names other recordings, such as {next(iter(named))}; give their folder."
        )
    if missing := [file for file, owner in owners.items() if owner is None]:
        errors.append(
            f"{given.path} names {count(len(missing), 'file')} that cannot be found, or not "
            f"told apart, among the recordings: {', '.join(missing[:5])}"
            f"{' and more' * (len(missing) > 5)}. Their rows get no bearing."
        )
    if replaced := [heading for heading in given.headings if heading in ADDED]:
        warnings.append(f"These columns get new values: {', '.join(replaced)}.")
    return matching


def _parts(path: str) -> list[str]:
    """Return the name without its suffix, the suffix, and then the folders from the inside out."""
    *folders, name = path.replace("\\", "/").casefold().split("/")
    return [*os.path.splitext(name), *reversed(folders)]


def _best_match(file: str, entries: list[Entry]) -> Entry | None:
    """Return the one whose path ends most like `file`, which may be from another computer."""

    def agreement(entry: Entry) -> tuple[int, bool]:
        own, named = _parts(os.path.abspath(entry.paths[0])), _parts(file)
        n_folders = sum(takewhile(bool, map(operator.eq, own[2:], named[2:])))
        is_exact = _parts(entry.name)[2:] == [part for part in named[2:] if part != "."]
        return 2 * n_folders + is_exact, own[1] == named[1]

    best = max(map(agreement, entries), default=None)
    matches = [entry for entry in entries if agreement(entry) == best]
    return matches[0] if len(matches) == 1 else None
