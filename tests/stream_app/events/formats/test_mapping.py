import json
import re
from pathlib import Path

import msgspec
import pytest

from stream_app.errors import UserError
from stream_app.events.candidates import CandidatesEvent, ShownItem, WrittenCandidate
from stream_app.events.dead_letters import InvalidRecord
from stream_app.events.engagements import EngagementEvent, read_engagement
from stream_app.events.formats.mapping import SHAPES
from stream_app.events.formats.mapping_file import load_mapping
from stream_app.events.formats.translator import Translator
from stream_app.events.impressions import Impression, Item
from stream_app.events.served import read_served
from stream_app.serving.blender import blend_record
from tests.formats import POLICIES
from tests.samples import candidate, encoded, request


@pytest.fixture
def under(tmp_path):
    def translator(text, encoding="utf-8"):
        (tmp_path / "fields.yaml").write_bytes(text.encode(encoding))
        return Translator(load_mapping(str(tmp_path / "fields.yaml")))

    return translator


def mapped(translator, record, kind="candidates"):
    fields = json.loads(translator.to_json(kind, encoded(record)))
    assert fields.pop("_mapped")
    return fields


NESTED = """
candidates:
  request_id: meta.trace.id
  user_id: [customer.id, '"device.id"']
  surface: {value: Home}
  market: locales[-1]
  candidates: results.hits
  item_id: sku
  content_type:
    path: attributes[name=kind].value
    values: {Song: music, 7: podcast}
    default: other
  score: model.scores[0]
  group: artist.id
  metadata: extra
  shown.item_id: history[].sku
  shown.content_type: $.shelf
"""


def test_nested_paths_alternatives_replacements_and_constants(under):
    def hit(sku, kind, **more):
        attributes = [{"name": "colour", "value": "red"}, {"name": "kind", "value": kind}]
        return {"sku": sku, "attributes": attributes, "model": {"scores": [0.5, 9]}, **more}

    record = {
        "meta": {"trace": {"id": 12}},
        "customer": {"id": None},
        "device.id": "d",
        "surface": "theirs",
        "locales": ["en", "de"],
        "slate_size": 3,
        "shelf": "music",
        "history": [{"sku": "z"}],
        "results": {
            "hits": [hit("a", " SONG", artist={"id": 4}, extra=[1]), hit("b", 7), hit("c", None)]
        },
    }
    assert mapped(under(NESTED), record) == {
        "request_id": 12,
        "user_id": "d",
        "surface": "Home",
        "market": "de",
        "slate_size": 3,
        "shown": [{"item_id": "z", "content_type": "music"}],
        "candidates": [
            candidate("a", "music", 0.5, group=4, metadata=[1]),
            candidate("b", "podcast", 0.5, group=None, metadata=None),
            candidate("c", "other", 0.5, group=None, metadata=None),
        ],
    }


def test_the_manuals_examples(under):
    page = (Path(__file__).parents[4] / "docs" / "formats.md").read_text()
    record, mapping, extension = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    assert mapped(under(mapping), json.loads(record)) == {
        "request_id": "q-1",
        "user_id": 7,
        "surface": "home",
        "candidates": [candidate("t-1", "music", 0.93), candidate("p-1", "podcast", 0.2)],
    }
    item = {"id": "a", "fields": [{"name": "genre", "value": "drama"}]}
    (read,) = mapped(under(extension), RANKING | {"items": [item]})["candidates"]
    assert read == candidate("a", "drama", None)


PARALLEL = """
candidates:
  item_id: ids[]
  score: scores[]
  content_type: {path: "ids[]", pattern: "^(\\\\w+):"}
"""


def test_parallel_arrays_and_a_type_from_the_id(under):
    translator = under(PARALLEL)
    record = {"request_id": "r", "ids": ["music:1", "podcast:2", "3"], "scores": [1, None, 3]}
    assert mapped(translator, record)["candidates"] == [
        candidate("music:1", "music", 1),
        candidate("podcast:2", "podcast", None),
        candidate("3", None, 3),
    ]
    with pytest.raises(InvalidRecord, match="scores has 2 values for 3 candidates"):
        mapped(translator, record | {"scores": [1, 2]})


def test_a_candidate_without_its_id_never_gets_the_records(under):
    translator = under("candidates: {request_id: id, item_id: id}")
    text = translator.to_json(
        "candidates", encoded({"id": "r", "candidates": [{"content_type": "a"}]})
    )
    with pytest.raises(InvalidRecord, match=r"candidates\[0\].item_id is null"):
        blend_record(text, POLICIES, "0")


def test_numbers_keep_every_digit_and_infinity_its_rank(under):
    payload = b"""{"id": 123456789012345678901234567890, "context": {"a": 1.10, "b": 1e400},
      "candidates": [{"item_id": 9007199254740993.0, "content_type": "music", "p": 5},
                     {"item_id": "top", "content_type": "music", "p": Infinity}]}"""
    text = under("candidates: {request_id: id, score: p}").to_json("candidates", payload)
    own = payload.replace(b'"id"', b'"request_id"').replace(b'"p"', b'"score"')
    assert blend_record(text, POLICIES, "0") == blend_record(own, POLICIES, "0")


def test_records_with_slateblends_own_names_and_its_own_output_pass_unchanged(under):
    own = encoded(request())
    impression = blend_record(own, POLICIES, "0").impression
    for text in ("candidates: {score: p}", NESTED, "extends: metarank"):
        assert (
            blend_record(under(text).to_json("candidates", own), POLICIES, "0").impression
            == impression
        )
    swapping = under(
        "impressions: {surface: {value: x}}\n"
        "engagements: {action: {path: action, values: {a: b, b: a}}}"
    )
    assert swapping.to_json("impressions", impression) is impression
    once = swapping.to_json("engagements", encoded({"request_id": 1, "item_id": 2, "action": "a"}))
    assert read_engagement(swapping.to_json("engagements", once)).action == "b"


def test_without_a_mapping_json_is_passed_on_as_it_is():
    for payload in (encoded(request()), b"[1", b"\0\0\0\0\1\2"):
        assert Translator().to_json("candidates", payload) is payload


def test_a_mapping_may_look_inside_an_envelope_or_at_it(under):
    record = {"schema": {}, "payload": {"id": "r", "candidates": []}}
    for text in ("{request_id: id}", "{request_id: payload.id, candidates: payload.candidates}"):
        assert mapped(under(f"candidates: {text}"), record) == {"request_id": "r", "candidates": []}


def test_a_missing_field_says_where_it_was_looked_for(under):
    with pytest.raises(InvalidRecord, match=r"looks for it at meta.trace.id, .* has trace, hits"):
        mapped(under(NESTED), {"trace": 1, "hits": []})


def test_every_field_of_every_record_can_be_mapped():
    def names(struct):
        return {field.name for field in msgspec.structs.fields(struct)}

    def fields(kind):
        return {*SHAPES[kind].required, *SHAPES[kind].optional, *SHAPES[kind].lists}

    assert names(CandidatesEvent) == fields("candidates")
    assert names(WrittenCandidate) == {*SHAPES["candidates"].lists["candidates"]}
    assert names(ShownItem) == {*SHAPES["candidates"].lists["shown"]}
    assert names(EngagementEvent) == fields("engagements")
    assert names(Impression) - {"schema_version"} == fields("impressions")
    assert names(Item) - {"metadata"} == {*SHAPES["impressions"].lists["items"]}


def test_a_table_gets_the_mappings_plain_names_as_its_columns(under):
    mapping = under(
        "candidates: {request_id: qid, score: p, item_id: 'a[]', candidates: a}"
    ).mapping
    assert mapping.columns("candidates") == {"request_id": "qid", "score": "p"}
    assert mapping.columns("engagements") == {}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("candidates:\r\n  score: no\r\n", "utf-16"),
        ("# Ours\nCandidates:\n\tScore : no  \n", "utf-8-sig"),
        ('{\n\t"candidates": {"score": "no"}\n}', "utf-8"),
    ],
)
def test_the_file_as_people_save_it(under, text, encoding):
    record = {"request_id": "r", "candidates": [{"no": 3}]}
    assert mapped(under(text, encoding), record)["candidates"] == [{"score": 3}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "should have fields under"),
        ("score: p", "score is not a kind of record: choose from"),
        ("candidates: {scores: p}", "did you mean score"),
        ("candidates: {score: a, score: b}", "score is named twice"),
        ("candidates: {score: a..b}", "candidates: score: 'a..b' is not a path"),
        ("candidates: {score: 'a[].b[]'}", "twice"),
        ("candidates: {user_id: 'a[].b'}", "cannot have"),
        ("candidates: {score: a[0]}", "quote a path that has brackets"),
        ("candidates: {score: }", "needs a path"),
        ("candidates: {score: {path: a, pattern: a}}", "needs one group"),
        ("candidates: {score: {path: a, pattern: (}}", "not a regular expression"),
        ("candidates: {score: {path: a, value: 1}}", "write `default`"),
        ("candidates: {where: ranking}", "paths and their values"),
        ("candidates: [score]", "a line for each field"),
        ("extends: metarnk", "did you mean metarank"),
        ("[\n" * 2000, "not YAML"),
        ("#" * 300_000, "limit of 256 KiB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_file_gets_a_sentence_that_names_the_cause(under, text, message):
    with pytest.raises(UserError, match=f"fields.yaml: .*{message}"):
        under(text)


def test_a_missing_file_names_the_shipped_mappings():
    with pytest.raises(UserError, match=r"no such file.*metarank or ubi"):
        load_mapping("metrank")


RANKING = {
    "event": "ranking",
    "id": "q",
    "timestamp": "1772366400000",
    "user": "u",
    "session": "s",
    "items": [
        {
            "id": "a",
            "fields": [{"name": "relevancy", "value": 0.5}, {"name": "type", "value": "music"}],
        },
        {"id": "b", "relevancy": 2},
    ],
}


def test_metaranks_events(under):
    translator = Translator(load_mapping("metarank"))
    assert mapped(translator, RANKING) == {
        "request_id": "q",
        "user_id": "u",
        "timestamp": "1772366400000",
        "candidates": [candidate("a", "music", 0.5), candidate("b", "item", 2)],
    }
    assert read_served(translator.to_json("impressions", encoded(RANKING))).item_ids == ["a", "b"]
    purchase = {"event": "interaction", "id": "e", "type": "purchase", "item": "a"}
    assert mapped(translator, purchase | {"ranking": "q"}, "engagements") == {
        "request_id": "q", "item_id": "a", "action": "purchase", "event_id": "e",
    }  # fmt: skip
    for other in (purchase, RANKING, {"event": "item", "id": "e", "item": "a"}):
        assert translator.to_json("engagements", encoded(other)) is None
    (note,) = translator.notes()
    assert "leaves out 3 of 4 records as not engagements" in note

    extended = under("extends: metarank\ncandidates: {content_type: {value: film}}")
    assert mapped(extended, RANKING)["candidates"][0] == candidate("a", "film", 0.5)


def test_ubis_queries_and_events():
    translator = Translator(load_mapping("ubi"))
    query = {"query_id": "q", "client_id": "c", "application": "search", "user_query": "toner"}
    hit = {"_index": "ubi_queries", "_source": query | {"query_response_hit_ids": ["b", "a"]}}
    slate = read_served(translator.to_json("impressions", encoded(hit)))
    assert (slate.request_id, slate.surface, slate.user_id) == ("q", "search", "c")
    assert (slate.item_ids, slate.content_types) == (["b", "a"], ["item", "item"])
    assert translator.to_json("impressions", encoded(query)) is None

    event = {"action_name": "impression", "query_id": "q", "timestamp": "2026-03-01T12:00:00Z"}
    attributes = {"object": {"object_id": 7}, "position": {"ordinal": 1}}
    assert mapped(translator, event | {"event_attributes": attributes}, "engagements") == {
        "request_id": "q", "item_id": 7, "action": "view", "timestamp": "2026-03-01T12:00:00Z",
    }  # fmt: skip
    assert translator.to_json("engagements", encoded(event)) is None
