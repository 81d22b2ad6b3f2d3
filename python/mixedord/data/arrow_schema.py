"""Which columns of an Arrow schema are dictionaries, and which of those are ordered.

polars does not say, and pyarrow may not be installed. The schema is a FlatBuffer, whose tables and
slots are those of Schema.fbs, Message.fbs and File.fbs in Arrow's format.
"""

import struct

_FOOTER_SCHEMA = 1
_MESSAGE_HEADER = 2
_SCHEMA_FIELDS = 1
_FIELD_NAME = 0
_FIELD_DICTIONARY = 4
_DICTIONARY_IS_ORDERED = 2
_OFFSET = 4  # bytes in an offset, and in a vector's length


def dictionary_fields(buffer: bytes, *, in_footer: bool) -> dict[str, bool]:
    """Whether each dictionary column is ordered, from a file's footer or a stream's start."""
    root = _follow(buffer, 0)
    schema = _child(buffer, root, _FOOTER_SCHEMA if in_footer else _MESSAGE_HEADER)
    fields = schema and _child(buffer, schema, _SCHEMA_FIELDS)
    found = {}
    for position in range(_length(buffer, fields) if fields else 0):
        field = _follow(buffer, fields + _OFFSET * (position + 1))
        name = _child(buffer, field, _FIELD_NAME)
        if dictionary := _child(buffer, field, _FIELD_DICTIONARY):
            text = buffer[name + _OFFSET : name + _OFFSET + _length(buffer, name)] if name else b""
            flag = _slot(buffer, dictionary, _DICTIONARY_IS_ORDERED)
            found[text.decode()] = bool(flag and buffer[flag])
    return found


def _length(buffer: bytes, at: int) -> int:
    return int(struct.unpack_from("<I", buffer, at)[0])


def _follow(buffer: bytes, at: int) -> int:
    return at + _length(buffer, at)


def _slot(buffer: bytes, table: int, slot: int) -> int:
    """Where a table's value is, or 0 if it is left at its default."""
    layout = table - struct.unpack_from("<i", buffer, table)[0]
    entry = 4 + 2 * slot  # after the layout's size and the table's
    if entry >= struct.unpack_from("<H", buffer, layout)[0]:
        return 0
    offset = int(struct.unpack_from("<H", buffer, layout + entry)[0])
    return table + offset if offset else 0


def _child(buffer: bytes, table: int, slot: int) -> int:
    """Where the table, vector or string in a slot is, or 0 if there is none."""
    at = _slot(buffer, table, slot)
    return _follow(buffer, at) if at else 0
