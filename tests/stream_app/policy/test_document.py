import hashlib
import json

import jsonschema
import pytest

from stream_app.policy.document import InvalidPolicy, parse_policy, policy_from
from stream_app.policy.scopes import canonical_scope
from stream_app.reports.schemas import json_schema

BUDGET = {"music": 0.7, "podcast": 0.3}


@pytest.mark.parametrize(
    "written",
    [
        {"budget": BUDGET},
        {"budget": {"Podcast": "30%", "music": "70%"}, "slate_size": 10, "strategy": "Multinomial"},
        {"budget": BUDGET, "tolerance": "10%", "slate_size": None, "hold": False, "arms": None},
    ],
)
def test_the_version_is_a_digest_of_the_meaning(written):
    wanted = hashlib.sha256(b'{"budget": {"music": 0.7, "podcast": 0.3}}').hexdigest()[:8]
    assert policy_from(written).version == wanted


def test_any_change_of_meaning_changes_the_version():
    changes = [{}, {"slate_size": 9}, {"tolerance": 0.2}, {"strategy": "score"}, {"budget": "a=1"}]
    assert len({policy_from({"budget": BUDGET, **c}).version for c in changes}) == len(changes)


def test_a_policy_survives_being_stored():
    policy = policy_from(
        {"budget": {"a": 1 / 3, "b": "0.12345678901234567891", "c": 10**20 / 1e19}}
    )
    jsonschema.validate(json.loads(policy.as_json()), json_schema("policy"))
    assert parse_policy(policy.as_json()).shares == policy.shares


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{'budget': {}}", "not JSON"),
        ("[]", "a policy is an object"),
        ("{}", "budget: Field required"),
        ('{"budgte": {"a": 1}}', "did you mean 'budget'"),
        ('{"budget": {"a": 1, "a": 2}}', "named twice"),
        ('{"budget": {"a": NaN}}', "budget: the share of 'a'"),
        ('{"budget": {"\\ud83d": 1}}', "cannot be printed"),
        ('{"budget": [1]}', "budget: should be shares"),
        ('{"budget": {"a": 1}, "slate_size": 201}', "slate_size.*200"),
        ('{"budget": {"a": 1}, "slate_size": true}', "slate_size"),
        ('{"budget": {"a": 1}, "tolerance": 10}', "tolerance"),
        ('{"budget": {"a": 1}, "strategy": "best"}', "choose from multinomial"),
        ('{"budget": {"a": 1}, "schema_version": 2}', "schema_version"),
        ("[" * 50_000, "not JSON"),
        (" " * 70_000, "limit of 64 KiB"),
    ],
    ids=range(15),
)
def test_a_wrong_policy_names_its_fault(text, message):
    with pytest.raises(InvalidPolicy, match=message):
        parse_policy(text)


def test_scopes_ignore_case_and_spaces():
    assert canonical_scope(" Home / DE ") == "home/de"


@pytest.mark.parametrize("scope", ["", "home/", "*/de", "home/*", "a\nb", "x" * 257])
def test_a_scope_that_no_request_could_match_is_refused(scope):
    with pytest.raises(InvalidPolicy):
        canonical_scope(scope)
