"""Frozen dataclasses, made without the `__init__` that sets each field in a slow call."""

from typing import Any, TypeVar

Instance = TypeVar("Instance")


def replaced(original: Instance, /, **changes: Any) -> Instance:
    """Like `dataclasses.replace`, several times as fast. It does not check the fields' names."""
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy
