"""All that a user's program can depend on, as a flat table of facts.

`python -m tests.released.surface > tests/released/VERSION.json` records it at a release. A record is never
edited afterwards.
"""

import dataclasses
import enum
import importlib
import inspect
import json
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest.mock import MagicMock

import typer
from pydantic import BaseModel

from hsrl_daemon.cli import app
from hsrl_daemon.config import SiteConfig
from hsrl_daemon.dashboard.web import make_app
from hsrl_daemon.devices import MODELS, settings_class
from hsrl_processing import VARIABLES
from hsrl_processing.companion.variables import RETRIEVAL_VARIABLES

PACKAGES = (
    "hsrl_daemon",
    "hsrl_drivers",
    "hsrl_drivers.simulated",
    "hsrl_processing",
    "hsrl_processing.companion",
)
SCHEMAS = Path(__file__).parents[2] / "integrations" / "schemas"

NEEDS = " needs"
"""Ends the name of a list of what the user must supply. Such a list may shrink, and every other may grow."""


def surface():
    facts = [*python_names(), *command("hsrl", typer.main.get_command(app)), *site_file()]
    facts += [*topics(), *routes(), *variables("product", VARIABLES)]
    facts += variables("retrieval", RETRIEVAL_VARIABLES)
    return json.loads(json.dumps(dict(facts)))


def breaks(released, present):
    """A sentence for each released fact that no longer holds."""
    for name, before in released.items():
        now = present.get(name)
        if name not in present:
            yield f"{name} is gone"
        elif name.endswith(NEEDS):
            yield from (f"{name} {item} as well" for item in now if item not in before)
        elif isinstance(before, list):
            yield from (f"{name} no longer has {item}" for item in before if item not in now)
        elif now != before:
            yield f"{name} was {before!r} and is {now!r}"


def python_names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path, True
            if inspect.isclass(thing):
                yield from python_class(path, thing)
            elif callable(thing):
                yield from parameters(path, thing)


def python_class(path, cls):
    if issubclass(cls, enum.Enum):
        yield from ((f"{path}.{name}", member.value) for name, member in cls.__members__.items())
        return
    if issubclass(cls, BaseModel):
        yield from section(path, cls)
        return
    own = [base for base in cls.__mro__ if base.__module__.startswith("hsrl_")]
    members = {name for base in own for name in vars(base) if not name.startswith("_")}
    members |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    yield f"{path} members", sorted(members)
    if issubclass(cls, Exception):
        yield f"{path} bases", [base.__name__ for base in cls.__mro__]
    if getattr(cls, "_is_protocol", False):  # users implement these
        yield path + NEEDS, sorted(members)
    elif inspect.isfunction(cls.__init__):
        yield from parameters(path, cls)
    for name in sorted(members):
        if inspect.isfunction(method := getattr(cls, name, None)) or inspect.ismethod(method):
            yield from parameters(f"{path}.{name}", method)


def parameters(path, function):
    each = list(inspect.signature(function).parameters.values())
    named = [one for one in each if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    yield f"{path}() is async", inspect.iscoroutinefunction(function)
    yield f"{path}(){NEEDS}", [one.name for one in named if one.default is one.empty]
    for position, one in enumerate(each):
        yield f"{path}({one.name})", True
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
            yield f"{path}({one.name}) position", position
        yield from default(f"{path}({one.name})", one.default)


def default(path, value):
    """None stands for "left out", whose effect a signature does not show."""
    plain = (bool, int, float, str)
    if isinstance(value, plain) or (isinstance(value, tuple) and all(isinstance(v, plain) for v in value)):
        yield f"{path} default", json.dumps(list(value) if isinstance(value, tuple) else value)


def command(path, group):
    options = [each for each in group.params if each.param_type_name == "option"]
    arguments = [each for each in group.params if each.param_type_name == "argument"]
    yield f"{path} flags", [flag for each in options for flag in each.opts + each.secondary_opts]
    named = {each.opts[0]: each for each in options}
    named |= {f"argument {position}": each for position, each in enumerate(arguments, 1)}
    yield path + NEEDS, [name for name, each in named.items() if each.required]
    for name, each in named.items():
        takes = ["nothing"] if getattr(each, "is_flag", False) else ["one value"]
        yield f"{path} {name} takes", takes + (["many values"] if each.multiple or each.nargs < 0 else [])
        yield from default(f"{path} {name}", each.default)
        yield from choices(f"{path} {name}", get_type_hints(group.callback)[each.name])
    for name in group.list_commands(None) if hasattr(group, "list_commands") else ():
        yield from command(f"{path} {name}", group.get_command(None, name))


def site_file():
    yield from section("site file", SiteConfig)
    for device, models in MODELS.items():
        yield f"site file.{device}.model default", next(iter(models))
        for model in models:
            yield from section(f"site file.{device}[{model}]", settings_class(device, model))


def section(path, model):
    yield path + NEEDS, [name for name, field in model.model_fields.items() if field.is_required()]
    for name, field in model.model_fields.items():
        yield f"{path}.{name}", True
        yield from default(f"{path}.{name}", field.default)
        yield from choices(f"{path}.{name}", field.annotation)
        for kind in alternatives(field.annotation):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from section(f"{path}.{name}", kind)


def choices(path, annotation):
    kinds = list(alternatives(annotation))
    found = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    found += [member.value for kind in kinds if isinstance(kind, enum.EnumType) for member in kind]
    if found:
        yield f"{path} choices", found


def alternatives(annotation):
    yield annotation
    for part in get_args(annotation):
        yield from alternatives(part)


def topics():
    """From the schemas, to which other tests hold the messages."""
    for file in sorted(SCHEMAS.glob("*.json")):
        schema, path = json.loads(file.read_text()), f"topic {file.stem}"
        yield path, True
        yield path + (NEEDS if file.stem == "command" else " always has"), schema.get("required", [])
        for name, field in schema.get("properties", {}).items():
            kind = field.get("type", [])
            yield f"{path}.{name} types", kind if isinstance(kind, list) else [kind]
            if "enum" in field:
                yield f"{path}.{name} choices", field["enum"]


def routes():
    served = make_app(MagicMock()).router.routes()
    yield "routes", sorted(f"{route.method} {route.resource.canonical}" for route in served)


def variables(kind, table):
    for name, about in table.items():
        yield f"{kind} variable {name}", f"in {about.units} along {about.axis or 'time alone'}"
        for flag in about.flags or ():
            yield f"{kind} variable {name}.{flag.name.lower()}", flag.value


if __name__ == "__main__":
    print("{", ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in surface().items()), "}", sep="\n")
