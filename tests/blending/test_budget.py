import pytest

from blending import Budget


@pytest.mark.parametrize(
    "written",
    [
        {"music": 0.7, "podcast": 0.3},
        {"podcast": 30, " Music": 70},
        {"music": "70%", "podcast": "30 %"},
        {"music": "70%", "podcast": 30},
        {"music": "70%", "podcast": 0.3},
        {"music": 0.07, "podcast": 0.03},
        "music=7,podcast=3",
        "Music = 70%, Podcast = 30%",
        "music=70 podcast=30",
        '"music"=70,"podcast"=30',
        " music: .7; podcast: .3;\r\n",
        "music\u00a0=\u00a070\u202f%, podcast=30%",
    ],
)
def test_every_spelling_gives_the_same_shares(written):
    assert dict(Budget(written)) == {"music": 0.7, "podcast": 0.3}


def test_a_name_may_hold_spaces_or_be_a_number():
    assert dict(Budget("audio book=1,2=3")) == {"2": 0.75, "audio book": 0.25}


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("", "at least one content type"),
        ("music", "write type=share"),
        ("music=70 and podcast=30", "cannot read 'and podcast"),
        ([0.7, 0.3], "a mapping"),
        ("music=", "not a number"),
        ("music=0,7 podcast=0,3", "'0,7' is ambiguous"),
        ("music=0,7,podcast=0,3", "'0,7' is ambiguous"),
        ({"music": "0,7"}, "decimals with a point"),
        ("music=1,Music=2", "named twice"),
        ("music=-1,podcast=2", "negative"),
        ("music=0", "every share is 0"),
        ("music=nan", "out of range"),
        ("music=1e999999999", "out of range"),
        ("music=1,podcast=1e-13", "limit of 1e-12"),
        ("music=70%,podcast=3", "ambiguous"),
        ({"music": True}, "not a number"),
        ({"music": None}, "not a number"),
        ({" ": 1}, "name is empty"),
        (dict.fromkeys(range(33), 1), "limit of 32"),
    ],
)
def test_a_wrong_budget_names_its_fault(written, message):
    with pytest.raises(ValueError, match=message):
        Budget(written)
