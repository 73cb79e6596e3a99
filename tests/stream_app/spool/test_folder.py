import errno
import os
import resource
import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from stream_app.config.settings import Settings
from stream_app.errors import UserError
from stream_app.kafka.records import Outgoing
from stream_app.spool import overflow
from stream_app.spool.errors import SpoolFull
from stream_app.spool.folder import SEGMENT_BYTES, Spool
from stream_app.spool.frames import pack_frame, unpack_frames
from stream_app.spool.location import prepare_folder
from stream_app.spool.losses import Loss, letters_for

RECORDS = [Outgoing(b'{"n": %d}' % n, b"k", (), 1000 + n) for n in range(3)]
VALUES = [record.value for record in RECORDS]
FRAMES = [pack_frame(record) for record in RECORDS]


def values_in(data):
    records, damaged = unpack_frames(data)
    return [record.value for record in records], damaged


def left_in(folder, queue="impressions"):
    """What a new process would send."""
    spool, values = Spool(folder, 2**30), []
    spool.survey()
    while segment := spool.claim(queue):
        with closing(segment):
            values += values_in(segment.read())[0]
    return values


def test_format_1_stays_readable():
    frame = bytes.fromhex(
        "ff5342fe1a000000b03dfd3711e68c1d94c4027b7dc401729192ab7472616365706172656e74c4017407"
    )
    (record,), _ = unpack_frames(frame)
    assert record == Outgoing(b"{}", b"r", [("traceparent", b"t")], 7)
    assert pack_frame(record) == frame


def test_a_last_record_torn_anywhere_costs_only_itself():
    for kept in range(1, len(FRAMES[2])):
        assert values_in(FRAMES[0] + FRAMES[1] + FRAMES[2][:kept]) == (VALUES[:2], 1)


def test_a_changed_byte_in_a_record_costs_only_that_record():
    for index in range(4, len(FRAMES[1])):
        corrupt = bytearray(FRAMES[1])
        corrupt[index] ^= 0x40
        assert values_in(FRAMES[0] + corrupt + FRAMES[2]) == ([VALUES[0], VALUES[2]], 1)


def test_zeros_from_a_power_cut_are_skipped():
    assert values_in(FRAMES[0] + bytes(4096) + FRAMES[2]) == ([VALUES[0], VALUES[2]], 1)


def test_a_live_writers_segment_is_its_own_and_a_killed_ones_is_anyones(tmp_path):
    program = (
        "import pathlib, sys; from stream_app.spool.folder import *;"
        "Spool(pathlib.Path(sys.argv[1]), 2**20).append('impressions', [Outgoing(b'1')]);"
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as writer:
        writer.stdout.readline()
        assert left_in(tmp_path) == []
        writer.kill()
    assert left_in(tmp_path) == [b"1"]


def test_the_limit_covers_all_writers_and_sending_makes_room(tmp_path):
    first, second = (Spool(tmp_path, 2 * len(FRAMES[0])) for _ in range(2))
    first.append("impressions", RECORDS[:2])
    second.survey()
    second.append("impressions", RECORDS[2:])
    assert second.losses.totals() == {("impressions", "full"): 1}
    with closing(first.take_own("impressions")) as segment:
        first.delete(segment)
    second.survey()
    second.append("impressions", RECORDS[2:])
    second.close()
    assert left_in(tmp_path) == VALUES[2:]
    assert b'"count":1' in left_in(tmp_path, "losses")[0]


def test_a_spool_that_refuses_counts_no_loss(tmp_path):
    spool = Spool(tmp_path, 1, refuses_when_full=True)
    with pytest.raises(SpoolFull, match="SLATEBLEND_SPOOL_MAX_BYTES"):
        spool.append("impressions", RECORDS)
    assert spool.losses.totals() == {}


def test_a_write_that_the_disk_cuts_short_is_counted_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setattr(overflow, "MAX_BYTES", 0)
    spool, limits = Spool(tmp_path, 2**20), resource.getrlimit(resource.RLIMIT_FSIZE)
    spool.append("impressions", RECORDS[:1])
    spool.losses.add("impressions", "disk", 0)  # Its log line cannot be written under the limit.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(FRAMES[0]) + 10, limits[1]))
    try:
        spool.append("impressions", RECORDS[1:2])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == FRAMES[:1]
    spool.append("impressions", RECORDS[2:])
    spool.close()
    assert left_in(tmp_path) == [VALUES[0], VALUES[2]]
    assert spool.losses.totals() == {("impressions", "disk"): 1}


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_bounded_number_of_records_wait_in_memory_until_the_disk_has_room(tmp_path, monkeypatch):
    spool = Spool(tmp_path, 2**20)
    monkeypatch.setattr(overflow, "MAX_BYTES", 2 * len(FRAMES[0]))
    with monkeypatch.context() as disk:
        disk.setattr(os, "pwrite", full)
        for record in RECORDS:
            spool.append("impressions", [record])
        spool.store_overflow()
    spool.store_overflow()
    assert spool.overflow.used_bytes == 0
    spool.close()
    assert left_in(tmp_path) == VALUES[:2]
    assert spool.losses.totals() == {("impressions", "disk"): 1}


def test_a_spool_that_refuses_keeps_nothing_in_memory(tmp_path, monkeypatch):
    spool = Spool(tmp_path, 2**20, refuses_when_full=True)
    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(SpoolFull, match="disk"):
        spool.append("impressions", RECORDS)
    assert spool.overflow.used_bytes == 0


def test_what_is_still_only_in_memory_at_the_end_is_counted_as_lost(tmp_path, monkeypatch):
    spool = Spool(tmp_path, 2**20)
    monkeypatch.setattr(os, "pwrite", full)
    spool.append("engagements", RECORDS)
    spool.close()
    assert not list(tmp_path.iterdir())
    (loss,) = spool.losses.take_unreported()
    assert (loss.kind, loss.cause, loss.count) == ("engagements", "disk", 3)


def test_a_huge_loss_gives_a_bounded_number_of_distinct_letters():
    losses = [Loss("impressions", "full", 10**9, 0), Loss("impressions", "disk", 7, 10**10)]
    letters = letters_for(losses, Settings())
    assert len({letter.value for letter in letters}) == len(letters) == 20_001
    assert b"1,000,000,000 impressions could not be logged" in letters[0].value


def test_segments_are_bounded_and_sent_oldest_first(tmp_path):
    spool, values = Spool(tmp_path, 2**30), [bytes([65 + n]) * 2**19 for n in range(10)]
    for value in values:
        spool.append("impressions", [Outgoing(value)])
    spool.close()
    assert max(path.stat().st_size for path in tmp_path.iterdir()) < SEGMENT_BYTES + 2**19
    assert left_in(tmp_path) == values


def test_only_records_that_wait_are_flushed_to_the_disk(tmp_path, monkeypatch):
    spool, flushed = Spool(tmp_path, 2**20), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.append(os.fstat(descriptor).st_ino))
    spool.append("impressions", RECORDS)
    counts = []
    for _ in range(3):
        spool.survey()
        spool.sync()
        counts.append(len(flushed))
    assert counts == [0, 2, 2]
    assert flushed == [path.stat().st_ino for path in (*tmp_path.iterdir(), tmp_path)]


def test_a_newer_format_is_left_alone_and_said(tmp_path, caplog):
    newer = tmp_path / "00000000000000000001-ab.impressions.v2"
    newer.write_bytes(FRAMES[0])
    assert left_in(tmp_path) == []
    assert newer.exists()
    assert "needs a newer release" in caplog.text


def test_a_missing_folder_is_created_at_the_start_and_later(tmp_path):
    folder = prepare_folder(Settings(spool_dir=tmp_path / "a" / "b"))
    folder.rmdir()
    with closing(Spool(folder, 2**20)) as spool:
        spool.append("impressions", RECORDS[:1])
        shutil.rmtree(folder)
        spool.append("impressions", RECORDS[1:])
        spool.survey()
    assert left_in(folder) == VALUES


def test_an_unusable_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="set SLATEBLEND_SPOOL_DIR"):
        prepare_folder(Settings(spool_dir=tmp_path / "file"))


def test_namespaces_and_by_default_clusters_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    choices = [{"kafka_brokers": "127.0.0.1:1"}, {"kafka_brokers": "127.0.0.1:2"}]
    choices += [{"spool_dir": tmp_path, "namespace": name} for name in ("a", "b", "..")]
    folders = {prepare_folder(Settings(**choice)).resolve() for choice in choices}
    assert len(folders) == 5
    assert all(tmp_path in folder.parents for folder in folders)
