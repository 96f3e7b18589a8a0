"""Reads just enough of a site file to stop the instrument. No mistake elsewhere in it stands in the way."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hsrl_daemon.control.safe_stop import make_safe
from hsrl_daemon.devices import Devices, DeviceSections, Finding
from hsrl_drivers.clock import SystemClock
from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.text import read_text
from hsrl_processing.formats.toml import MAX_SITE_FILE_BYTES, read_toml
from hsrl_processing.settings.storage import STATE_FOLDER


def read_sections(site_file: Path) -> dict[str, Any]:
    """Each section is parsed on its own if the whole is not valid TOML. One that is broken is left empty."""
    with suppress(FormatError):
        return read_toml(site_file)
    text = read_text(site_file, MAX_SITE_FILE_BYTES)
    parts: dict[str, str] = {}
    for part in re.split(r"(?m)^(?=[ \t]*\[+\w)", text):
        if header := re.match(r"\s*\[+(\w+)", part):
            parts[header[1]] = parts.get(header[1], "") + part
    sections: dict[str, Any] = {name: {} for name in parts}
    for part in parts.values():
        with suppress(tomllib.TOMLDecodeError):
            sections |= tomllib.loads(part)
    return sections


def state_directory(sections: Mapping[str, Any], site_file: Path) -> Path:
    match sections.get("storage"):
        case {"directory": str(directory)}:
            return site_file.parent / Path(directory).expanduser() / STATE_FOLDER
    raise ConfigError(f"{site_file}: storage.directory: missing; the service is reached through that folder")


async def stop_devices(sections: Mapping[str, Any], site_file: Path) -> list[Finding]:
    """A finding for the laser and for the digitizer, as far as the site file has them."""
    chosen, findings = {}, []
    for name in ("laser", "digitizer"):
        try:
            chosen[name] = getattr(_validate(name, sections.get(name), site_file.parent), name)
        except ValidationError as error:
            mistake = error.errors()[0]
            key = ".".join(map(str, mistake["loc"]))
            findings.append(Finding(name, False, f"{site_file}: {key}: {mistake['msg']}"))
    device_sections = DeviceSections(**chosen)
    if device_sections.watched_folder:
        findings.append(Finding("digitizer", True, "other software runs it, so hsrl cannot lower the PMTs"))
    devices = Devices.from_config(device_sections, SystemClock())
    if not (findings or devices.present):
        raise ConfigError(f"{site_file}: nothing to stop: it has neither [laser] nor [digitizer]")
    try:
        return findings + await make_safe(devices)
    finally:
        await devices.close()


def _validate(name: str, keys: object, folder: Path) -> DeviceSections:
    """Without the keys that are wrong, if the device can be reached without them."""
    try:
        return DeviceSections.model_validate({name: keys}, context={"folder": folder})
    except ValidationError as error:
        if isinstance(keys, dict):
            wrong = {mistake["loc"][1:] for mistake in error.errors()}
            rest = {key: value for key, value in keys.items() if (key,) not in wrong}
            with suppress(ValidationError):
                return DeviceSections.model_validate({name: rest}, context={"folder": folder})
        raise
