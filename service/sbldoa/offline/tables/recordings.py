"""Which recordings the user's folders and files hold."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sbldoa.errors import InputError
from sbldoa.geometry.array import Array
from sbldoa.geometry.formats.sigmf import recordings_of
from sbldoa.geometry.formats.sigmf_store import Folder
from sbldoa.inputs.recordings.opening import RecordingPaths
from sbldoa.inputs.recordings.recording import Recording

Opener = Callable[[Array | None, Sequence[str]], Recording]

# In a folder only these are tried, so that notes and tables beside them are not called broken.
_SUFFIXES = (
    ".wav .wave .bwf .rf64 .w64 .amb .flac .aif .aiff .aifc .caf .au .snd .sph .ogg .oga .opus "
    ".mp3 .m4a .aac .wv .mka .mp4 .mov .mkv .webm .sigmf .sigmf-meta .sigmf-collection "
    ".sigmf.gz .sigmf.xz .sigmf.zip"
)
_HEADERLESS_SUFFIXES = " .raw .pcm .bin .dat .iq .cfile .cf32 .cs16 .cs8 .cu8"


class Entry(NamedTuple):
    """One recording: its name in the table, and its file or one file for each microphone."""

    name: str
    paths: tuple[str, ...]


class Listing(NamedTuple):
    """`unreadable` has a message for each folder that could not be listed."""

    entries: list[Entry]
    unreadable: list[str]


def require_one_recording(given: RecordingPaths, array: Array, opener: Opener, remedy: str) -> None:
    """Refuse a folder, or files that are whole recordings and not one recording's microphones."""
    paths = [os.fspath(p) for p in ([given] if isinstance(given, str | os.PathLike) else given)]
    if folder := next((path for path in paths if os.path.isdir(path)), None):
        raise InputError(f"{folder} is a directory, not one recording; {remedy}.")
    if _are_separate(paths, array, opener):
        raise InputError(
            f"These {len(paths)} files are separate recordings, and not one file for each "
            f"microphone; {remedy}."
        )


def list_recordings(
    given: Sequence[str], array: Array, opener: Opener, is_headerless: bool
) -> Listing:
    """Folders are searched to any depth. Names are relative to the folder that holds them all."""
    folders = [path for path in given if os.path.isdir(path)]
    if not folders and not _are_separate(given, array, opener, enough=1):
        return Listing([Entry(Path(given[0]).name, tuple(given))], [])
    suffixes = tuple((_SUFFIXES + _HEADERLESS_SUFFIXES * is_headerless).split())
    unreadable: list[str] = []
    found: dict[str, str] = {}  # By real path, so that a file counts once.
    for path in given:
        for file in _walk(path, suffixes, unreadable) if path in folders else [path]:
            found.setdefault(os.path.realpath(file), os.path.abspath(file))
    if not found:
        raise InputError(
            unreadable[0]
            if unreadable
            else f"{folders[0]} holds no recording, such as a .wav or .flac file; check the path, "
            "or give the --format of headerless files."
        )
    root = os.path.commonpath(
        [os.path.abspath(p if p in folders else os.path.dirname(p)) for p in given]
    )
    entries = [Entry(Path(file).relative_to(root).as_posix(), (file,)) for file in found.values()]
    return Listing(sorted(entries), unreadable)


def _are_separate(paths: Sequence[str], array: Array, opener: Opener, enough: int = 2) -> bool:
    """Whether `enough` of several files each have all the channels that the array reads."""

    def is_whole(path: str) -> bool:
        with contextlib.suppress(InputError):  # With no array, headerless files must state theirs.
            return os.path.isfile(path) and opener(None, [path]).n_channels >= needed
        return False

    needed = 1 + max(array.channels or range(array.n_sensors))
    return len(paths) > 1 and len(list(islice(filter(is_whole, paths), enough))) == enough


def _walk(folder: str, suffixes: tuple[str, ...], unreadable: list[str]) -> Iterator[str]:
    def note(error: OSError) -> None:
        unreadable.append(f"Cannot list {error.filename}: {error.strerror}; check its permissions.")

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=note, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = [
            name
            for name in sorted(folders)
            if name[0] != "." and os.path.realpath(os.path.join(parent, name)) not in seen
        ]
        members = _members(Path(parent), names)
        for name in sorted(names):
            path = Path(parent, name)
            is_wanted = name[0] != "." and name.lower().endswith(suffixes) and name not in members
            if is_wanted and not path.is_fifo():
                yield str(path)


def _members(folder: Path, names: list[str]) -> set[str]:
    """Return the SigMF recordings that are single antennas of a collection."""
    members: set[str] = set()
    for name in names:
        if name.endswith(".sigmf-collection"):
            with contextlib.suppress(InputError, LookupError, TypeError):  # Reported when opened.
                members.update(recordings_of(Folder(folder).json(name)))
    return members
