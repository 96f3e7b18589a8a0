"""Reads and checks a site file. A refusal names every mistake by its key."""

import difflib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hsrl_processing.errors import ConfigError
from hsrl_processing.formats.toml import read_toml
from hsrl_processing.settings import StationSettings

SERVICE_SECTIONS = ("digitizer", "laser", "seeder", "cell", "lock_signal", "mqtt", "control", "simulation")
"""Only the service reads these, and only it can check them."""

_Model = TypeVar("_Model", bound=BaseModel)
SectionModel = Callable[[str], type[BaseModel] | None]
"""Gives the model of a section whose keys depend on its content, and None for any other."""


def load_settings(path: str | Path) -> StationSettings:
    """The sections of a site file that processing needs. Those of devices and the broker are passed over."""
    path = Path(path)
    sections = {name: keys for name, keys in read_toml(path).items() if name not in SERVICE_SECTIONS}
    with naming_site_file(path):
        return check_sections(StationSettings, sections, path.absolute().parent)


@contextmanager
def naming_site_file(path: Path) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def check_sections(
    model: type[_Model], sections: Mapping[str, Any], folder: Path, chosen: SectionModel = lambda _: None
) -> _Model:
    """Paths in the sections are relative to `folder`."""
    try:
        return model.model_validate(sections, context={"folder": folder})
    except ValidationError as error:
        mistakes = [_describe(each, _keys_at(each["loc"][:-1], model, chosen)) for each in error.errors()]
        raise ConfigError("\n  ".join(mistakes if len(mistakes) == 1 else ["", *mistakes])) from None


def subsection(annotation: object) -> type[BaseModel] | None:
    """The section that a key holds, be it optional or one of a list; None for a plain value."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(subsection, get_args(annotation))), None)


def _describe(mistake: ErrorDetails, siblings: Mapping[str, str | None]) -> str:
    key = ".".join(map(str, mistake["loc"]))
    if mistake["type"] == "extra_forbidden":
        # The value stays out of the message: it may be a password that was put in the wrong place.
        close = difflib.get_close_matches(str(mistake["loc"][-1]).lower(), siblings, n=1)
        expected = f"; did you mean {close[0]}?" if close else f"; expected one of {', '.join(siblings)}"
        return f"{key}: unknown key{expected if siblings else ''}"
    if mistake["type"] == "missing":
        meaning = siblings.get(str(mistake["loc"][-1]))
        return f"{key}: missing" + (f" ({meaning})" if meaning else "")
    if mistake["type"] == "value_error":
        return f"{key}: {mistake['ctx']['error']}".removeprefix(": ")
    return f"{key}: {mistake['msg'].replace('Input should', 'should')}, not {mistake['input']!r}"


def _keys_at(
    location: tuple[int | str, ...], model: type[BaseModel], chosen: SectionModel
) -> dict[str, str | None]:
    """The keys that a section accepts, with their descriptions."""
    section: type[BaseModel] | None = model
    for name in location:
        if section and isinstance(name, str):
            field = section.model_fields.get(name)
            special = chosen(name) if section is model else None
            section = special or (subsection(field.annotation) if field else None)
    return {name: field.description for name, field in section.model_fields.items()} if section else {}
