from stream_app.plurals import counted


def test_a_noun_or_a_marked_phrase_agrees_with_its_count():
    assert [counted(n, "slate") for n in (0, 1, 2000)] == ["0 slates", "1 slate", "2,000 slates"]
    phrase = "click[s] match[es|] nothing, and [is|are] left out"
    assert counted(1, phrase) == "1 click matches nothing, and is left out"
    assert counted(2, phrase) == "2 clicks match nothing, and are left out"
