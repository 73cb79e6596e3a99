import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from stream_app.config.settings import Settings
from stream_app.demo.servers import free_port, local_redis
from stream_app.errors import UserError
from stream_app.policy.document import policy_from
from stream_app.store.client.connection import Keyspace
from stream_app.store.policies.store import PolicyStore
from stream_app.store.policies.watcher import PolicyWatcher
from tests.system import System


@pytest.fixture
def own_redis(tmp_path):
    """For tests that empty or reconfigure the server."""
    port = free_port()
    with local_redis(tmp_path, port), System(tmp_path, redis_port=port) as system:
        yield system


def store_of(system):
    return PolicyStore(system.keyspace)


def budgets(watcher):
    watcher.refresh()
    return {scope: policy.budget for scope, policy in watcher.current.policies.items()}


def story(system, scope):
    return [(r.action, r.source) for r in reversed(store_of(system).history(scope))]


def test_a_plain_hset_is_in_force_after_one_poll(redis_only):
    watcher = PolicyWatcher(redis_only.keyspace)
    assert budgets(watcher) == {}
    for weight in (1, 2, 3):
        redis_only.hset("Home", {"budget": {"a": weight, "b": 1}})
        assert budgets(watcher) == {"home": {"a": weight, "b": 1}}
    redis_only.redis.hdel(f"{redis_only.namespace}:policies", "Home")
    assert budgets(watcher) == {}


@pytest.mark.parametrize("bad", [b"{oops", b"\xff\xfe\xff", b"", {"budget": {"a": -1}}])
def test_a_bad_value_leaves_the_last_good_one_also_for_a_later_worker(redis_only, bad):
    early = PolicyWatcher(redis_only.keyspace)
    redis_only.hset("home", {"budget": {"a": 1}})
    early.refresh()
    redis_only.hset("home", bad)
    redis_only.hset("other", {"budget": {"b": 1}})
    for watcher in (early, PolicyWatcher(redis_only.keyspace)):
        assert budgets(watcher) == {"home": {"a": 1}, "other": {"b": 1}}
        assert list(watcher.faults) == ["home"]
    assert story(redis_only, "home") == [("set", "HSET"), ("rejected", "HSET")]


def test_of_two_spellings_of_a_scope_the_latest_write_wins(redis_only):
    watcher = PolicyWatcher(redis_only.keyspace)
    for weight, field in enumerate(["home", "Home", "home", " HOME"], start=1):
        redis_only.hset(field, {"budget": {"a": weight, "b": 1}})
        assert budgets(watcher)["home"]["a"] == weight
    store_of(redis_only).delete("home", "test")
    assert not redis_only.redis.exists(f"{redis_only.namespace}:policies")


def test_many_workers_record_one_hset_once(redis_only):
    redis_only.hset("home", {"budget": {"a": 1}})
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: store_of(redis_only).sync(), range(8)))
    assert story(redis_only, "home") == [("set", "HSET")]


def test_concurrent_sets_keep_each_others_fields(redis_only):
    store = store_of(redis_only)
    changes = [{"budget": {"b": 1}}, {"slate_size": 7}, {"tolerance": 0.3}, {"strategy": "score"}]
    together = threading.Barrier(len(changes))

    def change(scope, fields):
        together.wait()
        store.set_fields(scope, fields, "test")

    with ThreadPoolExecutor(len(changes)) as pool:
        for scope in map(str, range(20)):
            store.set_fields(scope, {"budget": {"a": 1}}, "test")
            list(pool.map(change, [scope] * len(changes), changes))
            assert store.read().policy(scope).as_document() == {
                k: v for c in changes for k, v in c.items()
            }


def test_rollback_undoes_a_change_a_bad_value_and_a_deletion(redis_only):
    store = store_of(redis_only)

    def rolled_back(target=None):
        return list(store.rollback("home", target, "test").policy("home").budget)

    first = store.set_fields("home", {"budget": "a=1"}, "test").policy("home")
    with pytest.raises(UserError, match="had no policy before"):
        rolled_back()
    redis_only.hset("home", {"budget": {"b": 1}})
    assert rolled_back() == ["a"]
    assert rolled_back("2") == ["b"]
    redis_only.hset("home", b"oops")
    assert rolled_back() == ["b"]
    assert store.read().entries["home"].fault is None
    store.delete("home", "test")
    assert rolled_back() == ["b"]
    assert rolled_back(first.version) == ["a"]
    store.delete("home", "test")
    store.set_fields("home", {"budget": "c=1"}, "test")
    with pytest.raises(UserError, match="had no policy before"):
        rolled_back()


def test_the_scope_past_the_limit_is_refused_and_the_others_stand(redis_only):
    store, policy = store_of(redis_only), policy_from({"budget": "a=1"})
    store.apply({f"s{n}": policy for n in range(10_000)}, prune=False, dry_run=False)
    with pytest.raises(UserError, match="limit of 10,000"):
        store.set_fields("another", {"budget": "a=1"}, "test")
    redis_only.hset("another", {"budget": {"a": 1}})
    watcher = PolicyWatcher(redis_only.keyspace)
    assert len(budgets(watcher)) == 10_000
    assert "limit of 10,000" in watcher.faults["another"]
    store.delete("s0", "test")
    assert "another" in budgets(watcher)


def test_an_idle_poll_does_not_read_the_hash(own_redis):
    own_redis.hset("home", {"budget": {"a": 1}})
    watcher = PolicyWatcher(own_redis.keyspace)
    for _ in range(2):
        watcher.refresh()
    own_redis.redis.config_resetstat()
    watcher.refresh()
    assert "cmdstat_hgetall" not in own_redis.redis.info("commandstats")


def test_an_emptied_redis_gets_its_policies_back_but_a_deletion_stands(own_redis):
    store, watcher = store_of(own_redis), PolicyWatcher(own_redis.keyspace)
    for scope in ("kept", "gone", "spoilt"):
        store.set_fields(scope, {"budget": "a=1"}, "test")
    watcher.refresh()
    store.delete("gone", "test")
    watcher.refresh()
    own_redis.redis.flushall()
    own_redis.hset("spoilt", b"oops")
    wanted = {"kept": {"a": 1}, "spoilt": {"a": 1}}
    assert budgets(watcher) == budgets(PolicyWatcher(own_redis.keyspace)) == wanted
    store.delete("kept", "test")
    assert list(budgets(watcher)) == ["spoilt"]


def test_a_user_who_may_only_read_still_follows_the_policies(own_redis):
    own_redis.redis.execute_command("ACL SETUSER reader on >pw ~* +@all -@write")
    reader = Settings(**own_redis.settings, redis_username="reader", redis_password="pw")
    watcher = PolicyWatcher(Keyspace(reader))
    own_redis.hset("home", {"budget": {"a": 1}})
    assert budgets(watcher) == {"home": {"a": 1}}
    own_redis.hset("home", b"oops")
    assert budgets(watcher) == {"home": {"a": 1}}
    own_redis.redis.hdel(f"{own_redis.namespace}:policies", "home")
    assert budgets(watcher) == {}


def test_a_change_during_a_lost_connection_is_not_missed(own_redis):
    watcher = PolicyWatcher(Keyspace(Settings(**own_redis.settings)))
    watcher.refresh()
    own_redis.redis.client_kill_filter(_type="normal")
    own_redis.hset("home", {"budget": {"a": 1}})
    with pytest.raises(redis.ConnectionError):
        watcher.refresh()
    assert budgets(watcher) == {"home": {"a": 1}}
