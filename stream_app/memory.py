"""Tunes the memory management of a process that handles many short-lived records."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_for_records(collect_after: int, *, keeps_buffers: bool = False) -> None:
    """Call it once everything is imported. `collect_after` counts net allocations of objects.

    `keeps_buffers` saves page faults, but a process then also keeps the memory of its peaks.
    """
    # A full garbage collection of the imported modules' objects stalls every request for tens of
    # milliseconds, and records live too briefly to be worth collecting often.
    gc.freeze()
    gc.set_threshold(collect_after)
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    # Each thread would get a heap of its own, and keep that heap's peak. Under the GIL, threads do
    # not contend for a shared one.
    mallopt(_M_ARENA_MAX, 1)
    if keeps_buffers:
        # glibc would give each fetch's buffers back to the kernel, and fault the next one's in.
        mallopt(_M_MMAP_THRESHOLD, 16 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)
