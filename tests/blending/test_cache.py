import multiprocessing

from blending.cache import BoundedCache, reset_after_fork


def test_the_oldest_entries_make_room_and_one_too_large_is_not_kept():
    cache = BoundedCache(lambda size: "x" * size, lambda _, value: len(value), max_bytes=10)
    assert [len(cache[size]) for size in (3, 4, 3, 5, 11)] == [3, 4, 3, 5, 11]
    assert list(cache) == [4, 5]


def test_a_child_that_was_forked_during_a_write_can_still_write():
    cache = BoundedCache(str, lambda *_: 1, max_bytes=10)
    with cache._writing:
        child = multiprocessing.get_context("fork").Process(
            target=lambda: reset_after_fork() or cache[1], daemon=True
        )
        child.start()
    child.join(10)
    assert child.exitcode == 0
