import inspect

import click
import pytest

import blending
from stream_app.cli.main import cli
from tests.releases import surface
from tests.releases.release import RELEASES

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=str)


def lost_from(release):
    return sorted(set(release.read("surface.txt").decode().splitlines()) - set(surface.facts()))


def test_all_of_the_released_surface_is_still_there(release):
    assert lost_from(release) == []


def with_parameters(function, change):
    signature = inspect.signature(function)
    return signature.replace(parameters=change(list(signature.parameters.values())))


def edit_schema(patch, name, edit):
    json_schema, find = surface.find("json_schema"), surface.find

    def edited(wanted):
        schema = json_schema(wanted)
        if wanted == name:
            edit(schema)
        return schema

    patch.setattr(surface, "find", lambda what: edited if what == "json_schema" else find(what))


def rename_label(patch):
    metrics = surface.find("Metrics")
    counter = metrics._counter
    patch.setattr(metrics, "_counter", lambda *a: counter(*a[:3], *(f"{n}_" for n in a[3:])))


def drop_route(patch):
    server = inspect.getmodule(surface.find("_application"))
    patch.setattr(server, "ROUTES", [route for route in server.ROUTES if route.name != "rollback"])


BREAKS = {
    "slateblend tail": lambda patch: patch.delitem(cli.commands, "tail"),
    "slateblend status --since": lambda patch: patch.setattr(
        cli.commands["status"].params[0], "opts", ["--last"]
    ),
    "slateblend doctor: requires": lambda patch: patch.setattr(
        cli.commands["doctor"].params[0], "required", True
    ),
    "setting SLATEBLEND_SEED: default": lambda patch: patch.setattr(
        surface.find("Settings").model_fields["seed"], "default", "1"
    ),
    "metric slateblend_dead_letters": rename_label,
    "route POST /api/v1/rollback": drop_route,
    "schema alerts/properties/summary": lambda patch: edit_schema(
        patch, "alerts", lambda schema: schema["properties"].pop("summary")
    ),
    "schema candidates: requires": lambda patch: edit_schema(
        patch, "candidates", lambda schema: schema["required"].append("user_id")
    ),
    "blending.sweep": lambda patch: patch.setattr(
        blending, "__all__", [name for name in blending.__all__ if name != "sweep"]
    ),
    "blending.blend(scores)": lambda patch: patch.setattr(
        blending.blend,
        "__signature__",
        with_parameters(blending.blend, lambda old: [old[1], old[0], *old[2:]]),
        raising=False,
    ),
}


@pytest.mark.parametrize("broken", BREAKS)
def test_a_removal_or_a_change_is_noticed(release, broken, monkeypatch):
    BREAKS[broken](monkeypatch)
    assert any(fact.startswith(broken) for fact in lost_from(release))


def test_additions_pass(release, monkeypatch):
    option = inspect.Parameter("new", inspect.Parameter.KEYWORD_ONLY, default=0)
    signature = with_parameters(blending.evaluate, lambda old: [*old, option])
    monkeypatch.setattr(blending.evaluate, "__signature__", signature, raising=False)
    monkeypatch.setitem(cli.commands, "new", click.Command("new"))
    status = cli.commands["status"]
    monkeypatch.setattr(status, "params", [click.Option(["--new"]), *status.params])
    edit_schema(monkeypatch, "candidates", lambda schema: schema["properties"].update(new={}))
    assert lost_from(release) == []
