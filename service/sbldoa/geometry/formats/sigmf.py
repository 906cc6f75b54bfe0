"""SigMF's metadata, and the antennas of its `spatial` extension."""

import contextlib
import re
from pathlib import Path
from typing import Any

from sbldoa.errors import InputError
from sbldoa.geometry.formats.description import ArrayDescription
from sbldoa.geometry.formats.own import parse_json
from sbldoa.geometry.formats.sigmf_store import Archive, Folder, Store

META_MARK = r'\A(\xef\xbb\xbf)?\s*\{.*"(core:\w+|global|collection)"\s*:'
ARCHIVE_MARK = rb"\A.{257}ustar"
COMPRESSED_MARK = rb"\x1f\x8b\x08|\xfd7zXZ\0|PK\x03\x04"
GEOMETRY = "spatial:element_geometry"


def recordings_of(collection: Any) -> list[str]:
    """Return the metadata files that the content of a collection file names."""
    streams = collection["collection"]["core:streams"]
    return [f"{s['name'] if isinstance(s, dict) else s[0]}.sigmf-meta" for s in streams]


def refuse_compressed(head: bytes, name: str) -> None:
    """SigMF's own package writes .sigmf.gz, .xz and .zip, whose samples cannot be read in place."""
    if re.match(COMPRESSED_MARK, head):
        tool = "unzip" if head.startswith(b"PK") else "tar -xf"
        raise InputError(
            f"{name} is compressed; unpack it, and give the recording inside. For a SigMF archive, "
            f"run `{tool}` on it and give its .sigmf-collection or .sigmf-meta."
        )


def geometry_of(meta: Any, tuning_hz: float | None = None) -> list[Any] | None:
    """Return the points that a recording's captures give for a tuning, by default its first."""
    tuned_hz, listed = None, []
    for capture in meta.get("captures") or []:
        tuned_hz = capture.get("core:frequency", tuned_hz)
        tuning_hz = tuning_hz or tuned_hz
        if GEOMETRY in capture:
            listed.append((tuned_hz, capture[GEOMETRY]))
    own = [points for hz, points in listed if hz == tuning_hz]
    return next(iter(own or [points for _, points in listed]), None)


def read_sigmf(text: str) -> ArrayDescription:
    return _antennas(parse_json(text), None)


def read_sigmf_collection(path: Path) -> ArrayDescription:
    folder = Folder(path.parent)
    return _antennas(folder.json(path.name), folder)


def read_sigmf_archive(path: Path) -> ArrayDescription:
    archive = Archive(path)
    return _antennas(archive.json(archive.entry()), archive)


def read_compressed(path: Path) -> None:
    with path.open("rb") as file:
        refuse_compressed(file.read(16), "it")


def _antennas(content: Any, store: Store | None) -> ArrayDescription:
    """Read the antenna positions. SigMF's axes need no conversion."""
    try:
        if "collection" in content:
            points = _collected(content, store)
        else:
            points = geometry_of(content) or []
            if len(points) == 1:
                raise InputError("it lists only its own antenna; give its .sigmf-collection.")
        if points:
            return ArrayDescription({"positions_m": [point["point"] for point in points]})
    except (AttributeError, LookupError, TypeError):
        pass
    raise InputError(
        f"it has no {GEOMETRY} with a point for each antenna; describe them in an array file and "
        "give that as --array."
    )


def _collected(content: Any, store: Store | None) -> list[Any]:
    """Return the point of each of a collection's channels, in the order in which they are read.

    A recording's own points outrank the collection's. They are its channels', or the whole array's.
    """
    shared, metas = content["collection"].get(GEOMETRY), []
    if store is not None and "core:streams" in content["collection"]:
        with contextlib.suppress(InputError):  # A collection file alone still describes an array.
            metas = [store.json(name) for name in recordings_of(content)]
    if not metas:
        return list(shared)
    firsts = [meta["global"].get("spatial:channel_index", 0) for meta in metas]
    widths = [meta["global"].get("core:num_channels", 1) for meta in metas]
    if len(set(firsts)) < len(firsts):
        firsts = [sum(widths[:k]) for k in range(len(metas))]
    owns = [geometry_of(meta) for meta in metas]
    if shared and len(shared) == sum(widths):  # Even if the indices count from 1.
        firsts = [sum(w for f, w in zip(firsts, widths, strict=True) if f < own) for own in firsts]
    shared = shared or max((own for own in owns if own), key=len, default=[])
    points: list[Any] = []
    for first, width, own in sorted(zip(firsts, widths, owns, strict=True), key=lambda m: m[0]):
        points += own if own and len(own) == width else (own or shared)[first : first + width]
    return points if len(points) == sum(widths) else []
