"""The files of a SigMF recording, in a folder or in an archive."""

from abc import ABC, abstractmethod
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from sbldoa.errors import InputError, LimitError
from sbldoa.geometry.formats.own import parse_json
from sbldoa.geometry.formats.text import decode

_MAX_META_BYTES = 1 << 24
_MAX_MEMBERS = 4096


class Part(NamedTuple):
    """The byte range of one file, on disk or within an archive."""

    path: Path
    offset: int
    size: int


class Store(ABC):
    """The files of one recording. Only base names count, so no name leads outside it."""

    @abstractmethod
    def part(self, name: str) -> Part: ...

    def json(self, name: str) -> Any:
        path, offset, size = self.part(name)
        if size > _MAX_META_BYTES:
            raise LimitError(f"{name} is over {_MAX_META_BYTES:,} bytes; remove its annotations.")
        try:
            with path.open("rb") as file:
                file.seek(offset)
                return parse_json(decode(file.read(size)))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}.") from None


class Folder(Store):
    def __init__(self, path: Path) -> None:
        self._path = path

    def part(self, name: str) -> Part:
        path = self._path / Path(name).name
        try:
            return Part(path, 0, path.stat().st_size)
        except (OSError, ValueError):
            raise InputError(f"{path.name} is missing; keep it beside its metadata.") from None


class Archive(Store):
    """An uncompressed tar file, which is read in place."""

    def __init__(self, path: Path) -> None:
        import tarfile

        self._parts: dict[str, Part] = {}
        try:
            with tarfile.open(path, "r:") as archive:
                for _, member in zip(range(_MAX_MEMBERS), archive, strict=False):
                    name = PurePosixPath(member.name).name
                    if member.isreg() and not member.issparse() and not name.startswith("._"):
                        self._parts[name] = Part(path, member.offset_data, member.size)
        except (tarfile.TarError, OSError, ValueError):
            raise InputError("The SigMF archive is truncated or damaged; copy it again.") from None

    def part(self, name: str) -> Part:
        if (part := self._parts.get(PurePosixPath(name).name)) is None:
            raise InputError(f"the archive lacks {name!r:.80}; pack it again.")
        return part

    def entry(self) -> str:
        """Return the name of its one collection, or else of its one recording."""
        for suffix in ".sigmf-collection", ".sigmf-meta":
            if len(names := [name for name in self._parts if name.endswith(suffix)]) == 1:
                return names[0]
        raise InputError("the archive holds no single SigMF collection or recording; unpack it.")
