"""Writes docs/configuration.md from the settings models: `make docs`."""

import json
from typing import Literal, get_args, get_origin

from hsrl_daemon.config import SiteConfig
from hsrl_daemon.devices import MODELS, WatchedFolder, settings_class
from hsrl_processing.formats.site_file import subsection
from tests.support.paths import ROOT

PAGE = ROOT / "docs" / "configuration.md"

INTRODUCTION = """\
# Configuration

One TOML site file describes a station. [config/](../config) has commented examples for
[real hardware](../config/station.toml), [simulated hardware](../config/simulated.toml) and
[files only](../config/files-only.toml). Paths are relative to the site file. An unknown key or a wrong value
is refused by name before any device is touched. The service reads the file when it starts.

`[site]` and `[channels]` are always needed; `hsrl run` also needs `[storage]` and
`[digitizer]`. This page is written from the code by `make docs`.
"""

FOLDER = """
## `[digitizer]` with `model = "folder"`

For a station that keeps its own recording software: see [Live from a folder](folder.md).

| Key | Default | Meaning |
|---|---|---|"""


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def row(name, field):
    default = "required" if field.is_required() else ""
    if not field.is_required() and field.default is not None and not subsection(field.annotation):
        default = f"`{json.dumps(field.default)}`"
    options = ", ".join(f"`{json.dumps(choice)}`" for choice in choices(field.annotation))
    assert field.description, f"{name} has no description"
    return f"| `{name}` | {default} | {field.description}{f' One of {options}.' if options else ''} |"


def section(path, model, preface=""):
    inner = {}
    yield f"\n## `[{path}]`\n\n{preface}| Key | Default | Meaning |\n|---|---|---|"
    for name, field in model.model_fields.items():
        if nested := subsection(field.annotation):
            inner.setdefault(nested, []).append(name)
        if field.description or not nested:
            yield row(name, field)
    for nested, names in inner.items():
        yield from section(f"{path}.{names[0] if len(names) == 1 else '<name>'}", nested)


def page():
    lines = [INTRODUCTION.rstrip()]
    for name, field in SiteConfig.model_fields.items():
        if name in MODELS:
            model = f'`model = "{next(iter(MODELS[name]))}"`'
            preface = f"{field.description} These are the keys of {model}, the default.\n\n"
            lines += section(name, settings_class(name), preface)
            if name == "digitizer":
                lines += [FOLDER, *(row(*key) for key in WatchedFolder.model_fields.items())]
        else:
            lines += section(name, subsection(field.annotation))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
