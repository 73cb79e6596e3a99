from blending.cache import BoundedCache


def test_the_oldest_entries_make_room_and_one_too_large_is_not_kept():
    cache = BoundedCache(lambda size: "x" * size, lambda _, value: len(value), max_bytes=10)
    assert [len(cache[size]) for size in (3, 4, 3, 5, 11)] == [3, 4, 3, 5, 11]
    assert list(cache) == [4, 5]
