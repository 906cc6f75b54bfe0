"""`--config`: a TOML file of a command's options. Flags and variables take precedence over it."""

import codecs
import difflib
import inspect
import os
import re
import tomllib
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from sbldoa.cli.options import option
from sbldoa.errors import InputError

_MAX_BYTES = 1 << 20
_KEY = re.compile(r"^\s*[\w-]+\s*=\s*", re.MULTILINE)  # Pasted text may have no-break spaces here.
_WANTED = {bool: "true or false", int: "a whole number", float: "a number"}
_TOML_TYPES: dict[type, tuple[type, ...]] = {bool: (bool,), int: (int,), float: (int, float)}


def _load(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's values the defaults of the other options."""
    if path is None:
        return None
    assert context.command.callback is not None
    parameters = inspect.signature(context.command.callback).parameters
    options = {name: get_args(p.annotation) for name, p in parameters.items() if name != "config"}
    values: dict[str, Any] = {}
    for key, value in _read(path).items():
        if (name := key.replace("-", "_")) not in options:
            raise InputError(f"{path}: {_unknown(key, value, list(options))}")
        if name in values:
            raise InputError(f"{path}: {key} is given twice; leave one out.")
        try:
            values[name] = _converted(name, value, *options[name])
        except InputError as error:  # The value is not repeated, since it may be a secret.
            raise InputError(f"{path}: {key} must be {error}.") from None
    context.default_map = values
    return path


ConfigFile = Annotated[
    Path | None,
    option(
        "A TOML file of these options, such as `port = 8001`. Flags and variables override it.",
        metavar="FILE",
        is_eager=True,
        callback=_load,
    ),
]


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}; check --config.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is too large for a file of options; check --config.")
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # From PowerShell.
    try:
        text = re.sub(r"\r\n?", "\n", data.decode("utf-16" if is_utf_16 else "utf-8-sig"))
        return tomllib.loads(_KEY.sub(lambda key: key[0].replace("\xa0", " "), text))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as that.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not TOML: {error}. Write lines like port = 8001 and device = "respeaker".'
        ) from None


def _unknown(key: str, value: object, names: list[str]) -> str:
    if isinstance(value, dict):
        return f"[{key}] is a table; write the options at the top level, with no headings."
    if key == "config":
        return "one file of options cannot name another; leave config out."
    close = difflib.get_close_matches(key.lower().replace("-", "_").strip("_"), names, 1)
    remedy = f"did you mean {close[0].replace('_', '-')}?" if close else "--help lists them."
    return f"{key!r:.60} is no option; {remedy}"


def _converted(name: str, value: Any, kind: Any, declared: Any) -> Any:
    """Return a TOML value as its flag would give it, or raise InputError with what is wanted."""
    if isinstance(kind, UnionType):
        kind = next(member for member in get_args(kind) if member is not NoneType)
    form = declared.metavar or ""
    if get_origin(kind) is list:
        try:
            items = value if isinstance(value, list) else [value]
            return [_converted(name, item, get_args(kind)[0], declared) for item in items]
        except InputError as error:
            raise InputError(f"a list, each item of which is {error}") from None
    if get_origin(kind) is Literal and value not in get_args(kind):
        raise InputError(" or ".join(f'"{choice}"' for choice in get_args(kind)))
    if kind in _TOML_TYPES:
        if type(value) not in _TOML_TYPES[kind] or value != value:  # The latter is NaN.
            raise InputError(_WANTED[kind] + (", without quotes" if type(value) is str else ""))
        low, high = declared.min, declared.max
        if low is not None and value < low:
            raise InputError(f"at least {low:g}")
        if high is not None and value > high:
            raise InputError(f"at most {high:g}")
        return value
    takes_numbers = "," in form and "=" not in form
    if takes_numbers and isinstance(value, list) and {*map(type, value)} <= {int, float}:
        return ",".join(map(str, value))
    if type(value) is int and name == "device":  # A card's index.
        return str(value)
    if not isinstance(value, str) or "\0" in value:
        raise InputError(f"numbers like [{form}]" if takes_numbers else "text in quotes")
    is_path = kind is Path or form == "PATH" or name == "array"
    return os.path.expanduser(value) if is_path else value
