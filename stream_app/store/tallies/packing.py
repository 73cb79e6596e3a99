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
        #: Like `pack`, with positional arguments. It is faster, for layouts that every record uses.
        self.pack_in_order = self._struct.pack
        self.size = self._struct.size
        self.sizes = {name: struct.calcsize(f">{code}") for name, code in fields.items()}
        self.offsets = dict(zip(fields, accumulate(self.sizes.values(), initial=0), strict=False))

    def pack(self, **values: Any) -> bytes:
        """Return the fields as bytes. A bytes value that is longer than its field is truncated."""
        return self._struct.pack(*self._in_order(values))

    def unpack(self, data: bytes, offset: int = 0) -> dict[str, Any]:
        return dict(zip(self.fields, self._struct.unpack_from(data, offset), strict=True))

    def as_lua(self) -> str:
        """Return a Lua table with `size`, `sizes`, `offsets`, `pack(fields)` and `unpack`.

        `unpack(bytes, from)` returns the fields by name, and the index of the byte after them.
        Every call on one layout fills the same table, because a new table for each record cost
        Redis a fifth more CPU. Copy what must outlast the next call.
        """
        codes = "".join(_LUA_CODES.get(code) or f"c{code[:-1]}" for code in self.fields.values())
        fields = ", ".join(f"fields.{name}" for name in self.fields)
        return f"""(function()
          local fields, after, struct_unpack = {{}}, 0, struct.unpack
          return {{
            size = {self.size},
            sizes = {_lua_table(self.sizes)},
            offsets = {_lua_table(self.offsets)},
            pack = function(fields) return struct.pack('>{codes}', {fields}) end,
            unpack = function(bytes, from)
              {fields}, after = struct_unpack('>{codes}', bytes, from or 1)
              return fields, after
            end,
          }}
        end)()"""


def _lua_table(entries: dict[str, int]) -> str:
    return "{" + ", ".join(f"{name} = {value}" for name, value in entries.items()) + "}"
