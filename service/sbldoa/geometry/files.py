"""Array files: our JSON, ODAS .cfg, Acoular XML and tables of coordinates."""

from __future__ import annotations

import codecs
import json
import os
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import libconf
from defusedxml import DefusedXmlException, ElementTree

from sbldoa.errors import InputError, LimitError
from sbldoa.geometry import presets
from sbldoa.geometry.table import read_table

MAX_FILE_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def describe(source: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the description of a preset or of the array in a file, whatever its format."""
    if isinstance(source, str) and presets.is_name(source):
        return presets.named(source).to_dict()
    path = Path(source).expanduser()
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"no such file or preset; {presets.suggestion(path.name)}.") from None
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); give a file or a preset.") from None
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(f"it is over {MAX_FILE_BYTES} bytes, too large for a list of positions.")
    text, suffix = _decode(data), path.suffix.lower()
    first = text.lstrip()[:1]
    if not first:
        raise InputError("the file is empty; give one position in metres for each sensor.")
    if suffix == ".json" or first == "{":
        return _read_json(text)
    if suffix == ".xml" or first == "<":
        return _read_acoular(text)
    if suffix == ".cfg" or re.search(r"^\s*general\s*[:=]", text, re.MULTILINE):
        return _read_odas(text)
    return read_table(text)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers read the same in every legacy code page; only labels can come out wrong.
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("it is not a text file; save it as JSON, CSV, ODAS .cfg or Acoular XML.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"the key {key!r} stands twice; keep one.")
        fields[key] = value
    return fields


def _read_json(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text, object_pairs_hook=_unique_keys, parse_float=_json_number)
    except json.JSONDecodeError as error:
        raise InputError(
            f"it is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}); "
            "use straight double quotes, and no comments or trailing commas."
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("its JSON is nested too deeply or holds an endless number.") from None
    return content if isinstance(content, dict) else {"positions_m": content}


def _json_number(text: str) -> float:
    """Read 2.0 as 2, since many JSON writers do not tell them apart."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _read_acoular(text: str) -> dict[str, Any]:
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except DefusedXmlException:
        raise InputError(
            "it declares XML entities, which are never expanded; remove them."
        ) from None
    except ParseError as error:
        raise InputError(f"it is not well-formed XML ({error}); mend that place.") from None
    positions = []
    for index, element in enumerate(root.iterfind(".//{*}pos")):
        if "factor" in element.attrib and "x" not in element.attrib:
            raise InputError("it is an Acoular calibration file; give the MicArray file instead.")
        try:
            positions.append([float(element.attrib[axis].replace(",", ".")) for axis in "xyz"])
        except (KeyError, ValueError):
            raise InputError(
                f"<pos> element {index} needs numbers in x, y and z, but has {element.attrib}."
            ) from None
    if not positions:
        raise InputError('it holds no <pos x="" y="" z=""/> element; give an Acoular MicArray.')
    return {"positions_m": positions}


def _read_odas(text: str) -> dict[str, Any]:
    if re.search(r"^\s*@include", text, re.MULTILINE):
        raise InputError("@include is not followed; paste the included file in its place.")
    try:
        config = libconf.loads(text.lower())
    except (libconf.ConfigParseError, RecursionError, ValueError) as error:
        raise InputError(f"it is not a valid ODAS .cfg ({error}); mend that place.") from None
    try:
        general, raw = config["general"], config.get("raw", {})
        mics = list(general["mics"])
        mapping = list(config.get("mapping", {}).get("map", range(1, len(mics) + 1)))
        if len(mapping) != len(mics):
            raise InputError(
                f"mapping.map has {len(mapping)} entries and general.mics {len(mics)}; "
                "give one channel for each microphone."
            )
        # ODAS counts channels from 1, and 0 stands for a microphone that gets silence.
        used = [(mic, entry - 1) for mic, entry in zip(mics, mapping, strict=True) if entry != 0]
        return {
            "positions_m": [list(mic["mu"]) for mic, _ in used],
            "channels": [channel for _, channel in used],
            "sound_speed": general.get("speedofsound", {}).get("mu", 343.0),
            "device_channels": raw.get("nchannels"),
            "sample_rate": raw.get("fs"),
            "facing": _odas_facing(general, [mic for mic, _ in used]),
        }
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            "it lacks a usable general.mics list with a position `mu` for each microphone; "
            "give the whole ODAS configuration."
        ) from None


def _odas_facing(general: Any, mics: list[Any]) -> list[float] | None:
    """Return the side that the search filters choose, or else that the microphones face."""
    from sbldoa.geometry.array import Array

    array = Array([mic["mu"] for mic in mics])
    for groups in general.get("spatialfilters", ()), mics:
        vectors = [group["direction"] for group in groups if "direction" in group]
        facing = [float(sum(parts)) for parts in zip(*vectors, strict=False)]
        try:
            array.replace(facing=facing)
        except InputError:
            continue  # These directions cancel, or lie along the array.
        return facing
    return None
