"""The site file: read, checked whole, and refused with every mistake named."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import BaseModel, ValidationError, model_validator
from pydantic_core import ErrorDetails

from hsrl_daemon.calibration.settings import Schedule
from hsrl_daemon.control.settings import Control
from hsrl_daemon.devices import MODELS, DeviceSections, settings_class
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_daemon.simulation.settings import Simulation, refuse_real_hardware
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_processing.errors import ConfigError
from hsrl_processing.formats.toml import read_toml
from hsrl_processing.settings import StationSettings
from hsrl_processing.settings.storage import STATE_FOLDER, Storage


class SiteConfig(DeviceSections, StationSettings):
    mqtt: Mqtt | None = None
    control: Control = Control()
    schedule: Schedule = Schedule()
    simulation: Simulation | None = None

    @model_validator(mode="after")
    def _simulated_devices_only(self) -> Self:
        if self.simulation:
            refuse_real_hardware(self)
        return self

    @model_validator(mode="after")
    def _channels_are_recorded(self) -> Self:
        if self.digitizer and isinstance(self.digitizer.settings, LicelSettings):
            recorders = self.digitizer.settings.recorders
            recorded = [f"BT{each.address:X}" for each in recorders if each.analog]
            recorded += [f"BC{each.address:X}" for each in recorders if each.photon]
            for name, channel in self.channels:
                for key in ("dataset", "photon_dataset"):
                    if (dataset := getattr(channel, key, None)) and dataset not in recorded:
                        expected = f"expected one that digitizer.recorders gives: {', '.join(recorded)}"
                        raise ValueError(f"channels.{name}.{key}: {dataset} is not recorded; {expected}")
        return self

    @property
    def state_directory(self) -> Path:
        return self.require_storage().directory / STATE_FOLDER

    def require_storage(self) -> Storage:
        if self.storage is None:
            raise ConfigError("storage.directory: missing; expected the folder for the station's data")
        return self.storage


def load_config(path: Path) -> SiteConfig:
    try:
        return parse_config(read_toml(path), path.absolute().parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse_config(sections: Mapping[str, Any], folder: Path) -> SiteConfig:
    """Check the sections of a site file whose paths are relative to `folder`."""
    try:
        return SiteConfig.model_validate(sections, context={"folder": folder})
    except ValidationError as error:
        mistakes = [_describe(mistake, sections) for mistake in error.errors()]
        raise ConfigError("\n  ".join(mistakes if len(mistakes) == 1 else ["", *mistakes])) from None


def _describe(mistake: ErrorDetails, sections: Mapping[str, Any]) -> str:
    key = ".".join(map(str, mistake["loc"]))
    siblings = _fields_at(mistake["loc"][:-1], sections)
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


def _fields_at(location: tuple[int | str, ...], sections: Mapping[str, Any]) -> dict[str, str | None]:
    """The keys that a section accepts, with their descriptions."""
    section: type[BaseModel] | None = SiteConfig
    for name in location:
        if section is SiteConfig and name in MODELS:
            section = settings_class(name, sections[name].get("model"))
        elif section and isinstance(name, str):
            field = section.model_fields.get(name)
            section = subsection(field.annotation) if field else None
    return {name: field.description for name, field in section.model_fields.items()} if section else {}


def subsection(annotation: object) -> type[BaseModel] | None:
    """The section that a key holds, be it optional or one of a list; None for a plain value."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(subsection, get_args(annotation))), None)
