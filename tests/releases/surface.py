"""Prints the public surface of the code on `sys.path`, one fact a line.

A later release keeps the surface if it still prints every line. So an addition makes only new
lines, while one that would break callers, such as a required argument, changes an old line.
Private objects are found by name and not by module, so that this runs on any release's layout.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys

import click

# What users write. A new required field would break them, as it would not a reader of the rest.
INPUTS = {
    "CandidatesEvent", "WrittenCandidate", "ServedEvent", "ServedItem", "EngagementEvent",
    "Policy", "PreviewRequest", "Rollback",
}  # fmt: skip
LIMITS = {
    "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "minLength", "maxLength",
    "minItems", "maxItems", "minProperties", "maxProperties", "pattern", "additionalProperties",
}  # fmt: skip
PROSE = {"description", "summary", "info"}


def find(name):
    package = importlib.import_module("stream_app")
    for module in pkgutil.walk_packages(package.__path__, "stream_app."):
        if not module.name.endswith("__main__"):
            found = getattr(importlib.import_module(module.name), name, None)
            if getattr(found, "__module__", None) == module.name:
                return found
    raise LookupError(name)


def command_facts(command, path):
    yield f"{path}: requires {[p.name for p in command.params if p.required]}"
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    for parameter in command.params:
        info = parameter.to_info_dict()
        spellings = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            spellings = [f"argument {arguments.index(parameter)}"]
        kind = {k: v for k, v in info["type"].items() if k in ("param_type", "min", "max")}
        shape = {"default": info["default"], "nargs": info["nargs"], "flag": info.get("is_flag")}
        for spelling in spellings:
            yield f"{path} {spelling}: {json.dumps(kind | shape)}"
            yield from (f"{path} {spelling}: takes {c}" for c in info["type"].get("choices", ()))
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from command_facts(subcommand, f"{path} {name}")


def document_facts(node, path, are_names=False):
    """Of a JSON Schema or an OpenAPI document. `are_names` marks an object of field names."""
    if isinstance(node, list):
        for member in node:
            own = f"[{member['name']}]" if isinstance(member, dict) and "in" in member else "[]"
            yield from document_facts(member, path + own)
    elif not isinstance(node, dict):
        yield f"{path}: {json.dumps(node)}"
    else:
        yield f"{path}: exists" if are_names else f"{path}: limits {sorted(LIMITS & node.keys())}"
        if not are_names and node.get("title") in INPUTS:
            yield f"{path}: requires {sorted(node.get('required', []))}"
        for key, value in node.items():
            if are_names or key not in PROSE:
                yield from document_facts(value, f"{path}/{key}", key == "properties")


def settings_facts():
    settings = find("Settings")
    prefix, schema = settings.model_config["env_prefix"], settings.model_json_schema()
    yield f"settings: requires {schema.get('required', [])}"
    for name, field in settings.model_fields.items():
        variable = f"setting {prefix}{name.upper()}"
        default = getattr(field.default, "get_secret_value", lambda f=field: f.default)()
        yield f"{variable}: default {default!r}"
        described = {k: v for k, v in schema["properties"][name].items() if k != "default"}
        yield from document_facts(described, variable)


def metric_facts():
    for collector in find("Metrics")().registry._collector_to_names:
        for family in collector.collect():
            if family.name.startswith("slateblend_"):
                labels = list(getattr(collector, "_labelnames", ()))
                yield f"metric {family.name}: {family.type} {labels}"
                edges = (s.labels["le"] for s in family.samples if "le" in s.labels)
                yield from (f"metric {family.name}: bucket {edge}" for edge in edges)


def route_facts():
    """The routes outside the API have no OpenAPI document, so the router itself is asked."""
    settings = find("Settings").model_construct()
    parts = find("Keyspace")(settings), find("Metrics")(), None
    for route in find("_application")(settings, *parts).router.routes():
        if not route.resource.canonical.startswith("/static/"):
            yield f"route {route.method} {route.resource.canonical}"
    yield from document_facts(find("openapi_document")(), "openapi")


def signature_facts(function, path):
    parameters = inspect.signature(function).parameters.values()
    variadic = inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]
    yield f"{path}: requires {required}"
    for place, p in enumerate(parameters):
        where = f"at {place}" if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.description
        yield f"{path}({p.name}): {where}" + f", default {p.default!r}" * (p.default is not p.empty)


def library_facts():
    blending = importlib.import_module("blending")
    instances = {"BlendedSlate": blending.blend([1], ["a"], "a=1")}
    for name in blending.__all__:
        public, path = getattr(blending, name), f"blending.{name}"
        if inspect.isfunction(public):
            yield from signature_facts(public, path)
            continue
        own_bases = (b for b in public.__mro__[1:] if not b.__module__.startswith("blending"))
        yield from (f"{path}: is a {base.__name__}" for base in own_bases)
        if "__init__" in vars(public) and name not in instances:
            yield from signature_facts(public, path)
        fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
        members = {*vars(public), *vars(instances.get(name, public)), *(f.name for f in fields)}
        for member in sorted(m for m in members if not m.startswith("_")):
            yield f"{path}.{member}: exists"
            if inspect.isroutine(method := getattr(public, member, None)):
                yield from signature_facts(method, f"{path}.{member}")


def facts():
    cli = importlib.import_module("stream_app.cli.main").cli
    yield from command_facts(cli, "slateblend")
    for name in cli.commands["schema"].params[0].type.choices:
        yield from document_facts(find("json_schema")(name), f"schema {name}")
    for part in (settings_facts, metric_facts, route_facts, library_facts):
        yield from part()


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    print("\n".join(sorted(set(facts()))))
