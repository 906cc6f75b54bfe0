"""What a run has finished, kept beside its table so that the same command can resume it.

The file is JSON lines: the run's fingerprint, then each recording's outcome and the hash of each
state of the tables. It is removed when the run ends.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sbldoa.errors import InputError
from sbldoa.files import drafted, write_text


class Journal:
    """Opening one refuses to replace any file but a table as this run left it, unless `force`.

    Attributes:
        finished: The outcomes of an earlier attempt, by key.
    """

    def __init__(self, tables: Sequence[Path], fingerprint: str, force: bool) -> None:
        self.path = tables[0].with_name(f"{tables[0].name}.unfinished")
        first = {"run": digest(fingerprint.encode(errors="backslashreplace"))}
        records = self._read()
        if self.path.exists() and records[:1] != [first]:
            if not force:
                raise InputError(
                    f"{self.path} is from an unfinished run with other options; repeat that "
                    "command to finish it, or give --force to start again."
                )
            records = []
        written = {record.get("table") for record in records}
        for table in tables:
            if table.exists() and not force and _digest_of(table) not in written:
                raise InputError(f"{table} exists; choose another path, or give --force.")
        self.finished = {record["key"]: record["outcome"] for record in records if "key" in record}
        for table in tables:  # Fail now, and not after the first recording.
            if not os.access(table.parent, os.W_OK):
                raise InputError(f"Cannot write {table}: its folder is missing or read-only.")
        write_text(self.path, "".join(json.dumps(record) + "\n" for record in records or [first]))

    def _read(self) -> list[dict[str, Any]]:
        records = []
        with contextlib.suppress(OSError, ValueError):  # A kill may have cut the last line.
            for line in self.path.read_bytes().splitlines():
                records.append(json.loads(line))
        return [record for record in records if isinstance(record, dict)]

    def add(self, key: str, outcome: object) -> None:
        self._append({"key": key, "outcome": outcome})

    def write_table(self, path: Path, text: str) -> None:
        data = text.encode(errors="backslashreplace")  # A file's name may be in no encoding.
        self._append({"table": digest(data)})
        with drafted(path) as draft:
            draft.write_bytes(data)

    def _append(self, record: dict[str, Any]) -> None:
        try:
            with self.path.open("a") as file:
                print(json.dumps(record), file=file, flush=True)
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}; fix that, and repeat the command."
            ) from None

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _digest_of(path: Path) -> str:
    with contextlib.suppress(OSError):
        return digest(path.read_bytes())
    return ""
