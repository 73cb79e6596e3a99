"""The ledger: a record of which values in the policies hash were accepted.

Anyone may HSET that hash, so it says what was last written, not what is in force. The ledger keeps
each scope's last good policy, and comparing the two reveals plain HSETs. This module does no I/O.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

import msgspec

from blending.cache import BoundedCache
from stream_app.encoding import sniff_encoding
from stream_app.errors import UserError
from stream_app.limits import MAX_SCOPES
from stream_app.policy.changes import describe_changes
from stream_app.policy.document import InvalidPolicy, Policy, parse_policy
from stream_app.policy.scopes import Replaced, canonical_scope

FORMAT = 1
RESTORED = "a worker, after Redis lost it"

Action = Literal["set", "deleted", "rejected"]


class Entry(msgspec.Struct, frozen=True):
    """The ledger's record of one scope.

    It remains after the scope is deleted, which is how a deletion is told from lost data.
    """

    format: int = FORMAT
    revision: int = 0
    # The last good policy, as JSON.
    policy: str | None = None
    # Why the value now in the hash is not in force.
    fault: str | None = None
    # The digest of each hash field that spells this scope ("home", "Home "), the newest last.
    seen: dict[str, str] = {}
    # The policy before this one, and when it was replaced, in seconds since 1970.
    replaced: tuple[str, float] | None = None


class Revision(msgspec.Struct, frozen=True):
    """One change in a scope's history. The version and policy are those in force after it."""

    format: int
    scope: str
    revision: int
    at: datetime
    action: Action
    source: str
    version: str | None
    policy: dict[str, Any] | None
    changes: list[str]


def _parse(text: str) -> Policy | None:
    try:
        return parse_policy(text)
    except InvalidPolicy:
        return None


_PARSED = BoundedCache(_parse, lambda text, _: 1500 + 10 * len(text), 48 * 2**20)


def last_good_policy(entry: Entry | None) -> Policy | None:
    """Return the entry's last valid policy, or None if it has none that this release can read."""
    return None if entry is None or entry.policy is None else _PARSED[entry.policy]


def replaced_policy(entry: Entry) -> Replaced | None:
    """Return the entry's previous policy and when it was replaced, or None."""
    policy = _PARSED[entry.replaced[0]] if entry.replaced else None
    return Replaced(policy, entry.replaced[1]) if policy and entry.replaced else None


class Ledger:
    """The ledger as read from Redis, and the writes that would bring Redis up to date."""

    def __init__(
        self, stored: Mapping[str, Entry], written: Mapping[bytes, bytes], now: datetime
    ) -> None:
        self.stored = stored
        self.entries = dict(stored)
        self.revisions: list[Revision] = []
        #: The pending writes to the policies hash. None deletes the field.
        self.field_writes: dict[bytes, bytes | None] = {}
        self._now = now
        self._in_force = sum(entry.policy is not None for entry in stored.values())
        self._fields: defaultdict[str, dict[bytes, bytes]] = defaultdict(dict)
        for field, value in written.items():
            self._fields[_scope_of(field)][field] = value

    def policy(self, scope: str) -> Policy | None:
        return last_good_policy(self.entries.get(scope))

    def changed_entries(self) -> dict[str, Entry]:
        return {s: entry for s, entry in self.entries.items() if entry != self.stored.get(s)}

    def restore(self, remembered: Mapping[str, Entry]) -> None:
        """Restore the `remembered` scopes that have no ledger entry, because Redis lost them."""
        for scope in remembered.keys() - self.stored.keys():
            if policy := last_good_policy(remembered[scope]):
                self.entries[scope] = Entry(revision=remembered[scope].revision)
                if scope in self._fields:
                    self._accept(scope, policy, RESTORED, {})
                else:
                    self.put(scope, policy, RESTORED)

    def catch_up(self) -> None:
        """Validate and record the changes that were made to the hash directly, by HSET or HDEL."""
        for scope in sorted(self.entries.keys() - self._fields.keys()):
            if self.entries[scope].seen:
                self._forget(scope, "HDEL")
        for scope, fields in sorted(self._fields.items()):
            entry = self.entries.get(scope, Entry())
            values = {_text(field): value for field, value in fields.items()}
            digests = {name: _digest(value) for name, value in sorted(values.items())}
            # A rejected value is validated again, because there may now be room for its scope, or
            # this release may be newer.
            if digests != entry.seen or entry.fault:
                unchanged = {n: d for n, d in entry.seen.items() if digests.get(n) == d}
                seen = unchanged | digests
                newest = next(reversed(seen))
                self._validate(scope, newest, values[newest], seen)

    def put(self, scope: str, policy: Policy, source: str) -> None:
        """Set a scope's policy. Raises InvalidPolicy if a new scope would exceed the limit."""
        value = policy.as_json().encode()
        self._accept(scope, policy, source, {scope: _digest(value)})
        self.field_writes |= dict.fromkeys(self._fields[scope]) | {scope.encode(): value}
        self._fields[scope] = {scope.encode(): value}

    def delete(self, scope: str, source: str) -> None:
        """Delete a scope's policy. Raises UserError if the scope has none."""
        if scope not in self._fields:
            raise UserError(f"there is no policy for {scope!r}; `budget show` lists the scopes")
        self.field_writes |= dict.fromkeys(self._fields.pop(scope))
        self._forget(scope, source)

    def _validate(self, scope: str, field: str, value: bytes, seen: dict[str, str]) -> None:
        try:
            canonical_scope(field)
            self._accept(scope, parse_policy(value.decode(sniff_encoding(value))), "HSET", seen)
        except (InvalidPolicy, UnicodeError) as error:
            fault = str(error) if isinstance(error, InvalidPolicy) else "the policy is not UTF-8"
            entry = self.entries.get(scope, Entry())
            if seen != entry.seen:
                rejected = msgspec.structs.replace(entry, fault=fault, seen=seen)
                self._record(scope, rejected, "rejected", "HSET", [fault])

    def _accept(self, scope: str, policy: Policy, source: str, seen: dict[str, str]) -> None:
        entry = self.entries.get(scope, Entry())
        if entry.policy is None:
            if self._in_force >= MAX_SCOPES:
                raise InvalidPolicy(f"another scope would be over the limit of {MAX_SCOPES:,}")
            self._in_force += 1
        changes = describe_changes(last_good_policy(entry), policy)
        replaced = (
            (entry.policy, self._now.timestamp()) if changes and entry.policy else entry.replaced
        )
        accepted = Entry(FORMAT, entry.revision, policy.as_json(), None, seen, replaced)
        if changes or entry.fault:
            self._record(scope, accepted, "set", source, changes or ["the value is valid again"])
        else:
            self.entries[scope] = accepted

    def _forget(self, scope: str, source: str) -> None:
        entry = self.entries[scope]
        self._in_force -= entry.policy is not None
        self._record(scope, Entry(revision=entry.revision), "deleted", source, [])

    def _record(
        self, scope: str, entry: Entry, action: Action, source: str, changes: list[str]
    ) -> None:
        entry = self.entries[scope] = msgspec.structs.replace(entry, revision=entry.revision + 1)
        policy = last_good_policy(entry)
        version, document = (policy.version, policy.as_document()) if policy else (None, None)
        self.revisions.append(
            Revision(
                FORMAT, scope, entry.revision, self._now, action, source, version, document, changes
            )
        )


def scope_key(written: str) -> str:
    """Return the canonical form of a scope.

    An invalid scope is returned as written, up to 600 characters, so that it can still be reported
    and deleted.
    """
    try:
        return canonical_scope(written)
    except InvalidPolicy:
        return written[:600]


def _scope_of(field: bytes) -> str:
    return scope_key(_text(field))


def _text(field: bytes) -> str:
    return field.decode(errors="backslashreplace")


def _digest(value: bytes) -> str:
    return hashlib.blake2b(value, digest_size=8).hexdigest()
