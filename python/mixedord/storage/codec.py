"""Records to JSON values and back, with the keys of the schema and the types of their fields.

Only the records of the schema are ever built, so a file cannot name code to run.
"""

import math
from collections.abc import Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from mixedord.arrays import Floats, Scalar
from mixedord.storage.schema import FIELDS, RECORDS

MAX_DEPTH = 250
_LONGEST_EMPTY_SIDE = 1_000_000  # an array with no values could claim any shape
_NOT_FINITE = ("nan", "inf", "-inf")
_EMPTY: tuple[object, ...] = (None, [], "", False)


class Mismatch(ValueError):
    """A value is not what its type, or the rest of the record, calls for."""


def encode(value: Any, kind: Any) -> Any:
    origin = get_origin(kind)
    args = get_args(kind)
    if value is None or kind is Any or kind == Floats:
        return _tagged(value)
    if origin in (Union, UnionType):
        choices = [arg for arg in args if arg is not NoneType]
        return encode(value, choices[0]) if len(choices) == 1 else _tagged(value)
    if origin is tuple:
        if args == (Scalar, ...) and set(map(type, value)) <= {bool, int, str}:
            return list(value)  # a quick way for the ids of many groups
        return [encode(item, arg) for item, arg in zip(value, _each(args, len(value)), strict=True)]
    if origin is Mapping:
        return {str(key): encode(item, args[1]) for key, item in value.items()}
    if kind in RECORDS:
        return _encode_record(value, kind)
    return _tagged(kind(value) if kind in (bool, int, float, str) else value)


def decode(value: Any, kind: Any, where: str, depth: int = 0) -> Any:
    """The value as a `kind`. `where` names it in a Mismatch."""
    _check_depth(where, depth)
    origin = get_origin(kind)
    args = get_args(kind)
    if origin in (Union, UnionType):
        choices = [arg for arg in args if arg is not NoneType]
        if type(value) in args and not isinstance(value, list | dict):
            return value
        return decode(value, choices[0] if len(choices) == 1 else float, where, depth)
    if origin is tuple and isinstance(value, list):
        if args[-1] is ... and set(map(type, value)) <= {args[0], *get_args(args[0])}:
            return tuple(value)
        kinds = _each(args, len(value))
        if len(kinds) == len(value):
            pairs = enumerate(zip(value, kinds, strict=True))
            return tuple(
                [decode(item, arg, f"{where}[{i}]", depth + 1) for i, (item, arg) in pairs]
            )
    elif origin is Mapping and isinstance(value, dict):
        return {k: decode(item, args[1], f"{where}.{k}", depth + 1) for k, item in value.items()}
    elif kind in RECORDS and isinstance(value, dict):
        return _decode_record(value, kind, where, depth)
    elif origin is Literal:
        if isinstance(value, str) and value in args:
            return value
    elif origin is None or kind == Floats:
        plain = _untagged(value, where, depth)
        if kind is Any or type(plain) is (np.ndarray if kind == Floats else kind):
            return plain
    raise Mismatch(f"{where} cannot be {value!r:.40}")


def _check_depth(where: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise Mismatch(f"{where[:40]} is nested too deeply, beyond {MAX_DEPTH} levels")


@cache
def _fields(kind: type) -> dict[str, tuple[str, Any]]:
    """For each key of a record, the name and the type of its field."""
    types = get_type_hints(kind)
    names = {key: FIELDS.get((kind, key), key) for key in RECORDS[kind].keys}
    return {key: (name, types[name]) for key, name in names.items()}


def _encode_record(record: object, kind: type) -> dict[str, Any]:
    optional = RECORDS[kind].optional
    encoded = {}
    for key, (name, hint) in _fields(kind).items():
        value = encode(getattr(record, name), hint)
        # An empty value is left out if it is the default. As text, 0 and False differ.
        if not (key in optional and value in _EMPTY and repr(value) == repr(optional[key])):
            encoded[key] = value
    return encoded


def _decode_record(given: dict[str, Any], kind: type, where: str, depth: int) -> Any:
    fields = _fields(kind)
    for key in given.keys() - fields.keys():
        raise Mismatch(f"{where} has the field {key!r:.40}, which may be from a newer mixedord")
    values = RECORDS[kind].optional | given
    decoded = {}
    for key, (name, hint) in fields.items():
        if key not in values:
            raise Mismatch(f"{where} lacks {key!r}")
        decoded[name] = decode(values[key], hint, f"{where}.{key}", depth + 1)
    return kind(**decoded)


def _each(args: tuple[Any, ...], length: int) -> tuple[Any, ...]:
    return args[:1] * length if args[-1] is ... else args


def _tagged(value: Any) -> Any:
    """Plain data as JSON. What JSON lacks becomes an object whose one key says what it is."""
    if isinstance(value, np.ndarray):
        flat = value.astype(np.float64).ravel()
        values = flat.tolist() if np.isfinite(flat).all() else _tagged(flat.tolist())
        return {"array": [list(value.shape), values]}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, list | tuple):
        items = [_tagged(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"mapping": {str(key): _tagged(item) for key, item in value.items()}}
    if isinstance(value, bool | int | float | str | None):
        return value
    raise Mismatch(f"a {type(value).__name__} has no form in JSON")


def _untagged(value: Any, where: str, depth: int) -> Any:
    _check_depth(where, depth)
    if isinstance(value, list):
        return [_untagged(item, where, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    match list(value.items()):
        case [("float", str(name))] if name in _NOT_FINITE:
            return float(name)
        case [("tuple", list(items))]:
            return tuple(_untagged(items, where, depth + 1))
        case [("mapping", dict(items))]:
            return {key: _untagged(item, where, depth + 1) for key, item in items.items()}
        case [("array", [list(shape), list(items)])] if len(shape) <= 4:
            if not set(map(type, items)) <= {float}:
                items = _untagged(items, where, depth + 1)
            longest = max(len(items), _LONGEST_EMPTY_SIDE)
            sized = all(type(n) is int and 0 <= n <= longest for n in shape)
            if sized and math.prod(shape) == len(items) and set(map(type, items)) <= {float}:
                return np.array(items, dtype=np.float64).reshape(shape)
    raise Mismatch(f"{where} cannot be {value!r:.40}")
