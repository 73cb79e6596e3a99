import numpy as np
import pytest

from blending import DriftMonitor
from blending.drift.engagement import Period, has_dropped, has_recovered
from blending.drift.visibility import VisibilityMonitor

BUDGET = {"music": 80, "podcast": 20}


def stream(seed, *phases, lengths=(10,)):
    rng = np.random.default_rng(seed)
    shares = np.concatenate([np.full(slates, share) for share, slates in phases])
    length = rng.choice(lengths, len(shares))
    podcasts = rng.binomial(length, shares)
    return {"podcast": podcasts, "music": length - podcasts}


def changes(drifts):
    return [(drift.content_type, drift.direction, drift.firing) for drift in drifts]


@pytest.mark.parametrize("lengths", [(1,), (10,), (200,), (0, 1, 3, 10, 50)])
def test_slates_of_any_length_are_quiet_in_the_band_and_caught_outside_it(lengths):
    for share in (0.185, 0.2, 0.215):
        assert DriftMonitor().update(stream(1, (share, 20_000), lengths=lengths), BUDGET) == []
    served = stream(2, (0.2, 5000), (0.13, 5000), (0.2, 20_000), lengths=lengths)
    fired, ended = DriftMonitor().update(served, BUDGET)
    assert changes([fired, ended]) == [("podcast", "under", True), ("podcast", "under", False)]
    assert 5000 < fired.index < 10_000 < ended.index + 20
    assert fired.observed == pytest.approx(0.13, abs=0.03)
    assert fired.budget == 0.2


def test_slates_that_are_all_of_one_type_are_no_drift():
    podcasts = 10 * (np.random.default_rng(3).random(50_000) < 0.2)
    assert DriftMonitor().update({"podcast": podcasts, "music": 10 - podcasts}, BUDGET) == []


def test_short_slates_count_by_their_exposure():
    served = stream(4, (0.2, 20_000))
    served["podcast"][::3], served["music"][::3] = 0, 1
    assert served["podcast"].sum() / sum(map(np.sum, served.values())) > 0.185
    assert DriftMonitor().update(served, BUDGET) == []


def test_how_a_stream_is_cut_into_updates_does_not_matter():
    served = stream(5, (0.2, 700), (0.1, 900), (0.3, 900), (0.2, 2500))
    whole = [
        (d.index, d.firing, d.observed, d.slates) for d in DriftMonitor().update(served, BUDGET)
    ]
    monitor, pieces = DriftMonitor(), []
    for start in range(0, 5000, 7):
        drifts = monitor.update({k: v[start : start + 7] for k, v in served.items()}, BUDGET)
        pieces += [(start + d.index, d.firing, d.observed, d.slates) for d in drifts]
    assert pieces == whole
    assert len(whole) >= 4


@pytest.mark.parametrize("share", [0.15, 0.17, 0.175])
def test_a_long_drift_near_the_edge_does_not_flap(share):
    drifts = DriftMonitor().update(stream(6, (share, 300_000)), BUDGET)
    assert changes(drifts) == [("podcast", "under", True)]


def test_a_budget_change_is_no_drift_and_can_end_one():
    monitor = DriftMonitor()
    for number, share in enumerate([0.2, 0.6, 0.05, 0.2] * 3):
        assert (
            monitor.update(stream(number, (share, 1000)), {"podcast": share, "music": 1 - share})
            == []
        )
    assert changes(monitor.update(stream(0, (0.12, 1000)), BUDGET)) == [("podcast", "under", True)]
    assert changes(monitor.update({"music": [10] * 100}, "music=1")) == [
        ("podcast", "under", False)
    ]


def test_a_hidden_type_that_shows_up_is_a_drift():
    drifts = DriftMonitor().update(stream(7, (0.05, 500)), "music=1,podcast=0")
    assert changes(drifts) == [("podcast", "over", True)]


@pytest.mark.parametrize(
    ("promised", "cause"), [(1.2, "supply"), (2.0, "sampling"), (None, "ranker")]
)
def test_the_cause_follows_what_was_promised(promised, cause):
    expected = promised and {
        "podcast": np.full(900, promised),
        "music": np.full(900, 10 - promised),
    }
    (drift,) = DriftMonitor().update(stream(8, (0.12, 900)), BUDGET, expected=expected)
    assert drift.cause == cause


@pytest.mark.parametrize(
    ("served", "message"),
    [
        ({"a": [1], "b": [1, 2]}, "one count for each"),
        ({"a": [-1]}, "0 or more"),
        ({"a": [np.nan]}, "0 or more"),
    ],
)
def test_wrong_counts_are_named(served, message):
    with pytest.raises(ValueError, match=message):
        DriftMonitor().update(served, "a=1")


SLATES = 20_000
POSITIONS = np.arange(10)


def layouts(rng):
    mixed = rng.random((SLATES, 10)) < 0.2
    supply = np.where(np.arange(SLATES) < SLATES // 2, 0.2, 0.03)[:, None]
    return {
        "blended": mixed,
        "podcasts last": np.sort(mixed, axis=1),
        "one podcast at most": mixed & (mixed.cumsum(axis=1) == 1),
        "all or none": np.repeat(mixed[:, :1], 10, axis=1),
        "supply fails": rng.random((SLATES, 10)) < supply,
    }


def readers(rng, podcast):
    return {
        "the top three": np.broadcast_to(POSITIONS < 3, podcast.shape),
        "scrolls a while": rng.geometric(0.3, (SLATES, 1)) > POSITIONS,
        "glances here and there": rng.random(podcast.shape) < 0.8 / (1 + POSITIONS),
    }


def visibility_changes(podcast, viewed):
    monitor, drifts = VisibilityMonitor(), []
    podcast, viewed = podcast[viewed.any(axis=1)], viewed[viewed.any(axis=1)]
    for start in range(0, len(podcast), 100):
        types, seen = podcast[start : start + 100], viewed[start : start + 100]
        drifts += monitor.update(seen, {"podcast": types, "music": ~types}, 0.1)
    return changes(drifts)


def test_no_layout_and_no_way_of_reading_blames_the_client():
    rng = np.random.default_rng(9)
    for layout, podcast in layouts(rng).items():
        for reader, viewed in readers(rng, podcast).items():
            assert visibility_changes(podcast, viewed) == [], (layout, reader)


def test_users_who_stop_at_the_first_podcast_do_not_blame_the_client():
    podcast = np.random.default_rng(10).random((SLATES, 10)) < 0.2
    assert visibility_changes(podcast, podcast.cumsum(axis=1) - podcast == 0) == []


def test_two_kinds_of_page_in_one_scope_do_not_blame_the_client():
    is_shelf = np.random.default_rng(12).random((SLATES, 1)) < 0.5
    podcast = np.where(is_shelf, POSITIONS < 2, POSITIONS > 7)
    assert visibility_changes(podcast, is_shelf | (POSITIONS < 3)) == []


def test_a_client_that_starts_to_lose_views_of_every_type_is_not_blamed_for_one():
    rng = np.random.default_rng(13)
    kept = rng.random((SLATES, 10)) < np.where(np.arange(SLATES) < 5000, 1, 0.5)[:, None]
    assert visibility_changes(layouts(rng)["blended"], kept & (POSITIONS < 6)) == []


@pytest.mark.parametrize("shown", [0, 0.6])
def test_a_client_that_hides_podcasts_is_caught_and_then_cleared(shown):
    rng = np.random.default_rng(11)
    podcast = layouts(rng)["blended"]
    hidden = podcast & (rng.random(podcast.shape) >= shown) & (np.arange(SLATES) < 8000)[:, None]
    for reader, viewed in readers(rng, podcast).items():
        wanted = [("podcast", "under", True), ("podcast", "under", False)]
        assert visibility_changes(podcast, viewed & ~hidden) == wanted, reader


USUAL = Period(engaged_items=2000, served_items=40_000, slates=20_000)


@pytest.mark.parametrize(
    ("recent", "dropped", "recovered"),
    [
        (Period(200, 4000, 2000), False, True),
        (Period(120, 4000, 2000), False, False),
        (Period(20, 4000, 2000), True, False),
        (Period(0, 100, 50), False, False),
        # Five times the budget, and so a fifth of the rate for each item.
        (Period(200, 20_000, 2000), False, True),
        (Period(0, 0, 0), False, False),
    ],
)
def test_only_a_large_and_certain_fall_in_engagement_counts(recent, dropped, recovered):
    assert (has_dropped(recent, USUAL, 0.5), has_recovered(recent, USUAL, 0.5)) == (
        dropped,
        recovered,
    )
