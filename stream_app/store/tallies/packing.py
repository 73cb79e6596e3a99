"""A fixed-size binary layout, declared once and used by both Python and the Lua scripts."""

import struct
from itertools import accumulate
from operator import itemgetter
from typing import Any

_LUA_CODES = {"B": "B", "H": "H", "I": "I4", "d": "d"}


class Layout:
    """Named big-endian fields with no padding. Each has a `struct` code: B, H, I, d or Ns."""

    def __init__(self, **fields: str) -> None:
        self.fields = fields
        self._struct = struct.Struct(">" + "".join(fields.values()))
        self._in_order = itemgetter(*fields)
        #: `pack` by position, for the loops over a slate's items and types.
        self.pack_in_order = self._struct.pack
        self.size = self._struct.size
        self.sizes = {name: struct.calcsize(f">{code}") for name, code in fields.items()}
        self.offsets = dict(zip(fields, accumulate(self.sizes.values(), initial=0), strict=False))

    def pack(self, **values: Any) -> bytes:
        """Pack the fields. Bytes that are longer than their field are cut to it."""
        return self._struct.pack(*self._in_order(values))

    def unpack(self, data: bytes, offset: int = 0) -> dict[str, Any]:
        return dict(zip(self.fields, self._struct.unpack_from(data, offset), strict=True))

    def as_lua(self) -> str:
        """Return a Lua table with `size`, `sizes`, `offsets`, `pack(fields)` and `unpack`.

        `unpack(bytes, from)` returns the fields by name, and the index of the byte after them.
        """
        codes = "".join(_LUA_CODES.get(code) or f"c{code[:-1]}" for code in self.fields.values())
        names = ", ".join(self.fields)
        return (
            f"{{size = {self.size}, sizes = {_lua_table(self.sizes)}, "
            f"offsets = {_lua_table(self.offsets)}, "
            f"pack = function(fields) return struct.pack('>{codes}', "
            f"{', '.join(f'fields.{name}' for name in self.fields)}) end, "
            f"unpack = function(bytes, from) "
            f"local {names}, after = struct.unpack('>{codes}', bytes, from or 1) "
            f"return {_lua_table({name: name for name in self.fields})}, after end}}"
        )


def _lua_table(entries: dict[str, Any]) -> str:
    return "{" + ", ".join(f"{name} = {value}" for name, value in entries.items()) + "}"
