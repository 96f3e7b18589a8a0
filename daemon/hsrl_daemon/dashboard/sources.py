"""Where an onlooker finds a station: on a broker, in a data folder, or both."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import ConfigDict, ValidationError

from hsrl_daemon.dashboard.messages import parse_flat
from hsrl_daemon.events import Flat
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_daemon.status_socket import ask_status
from hsrl_drivers.clock import Clock
from hsrl_processing.errors import ConfigError, FormatError
from hsrl_processing.formats.site_file import check_sections, naming_site_file
from hsrl_processing.formats.toml import read_toml
from hsrl_processing.settings.base import Section
from hsrl_processing.settings.instrument import Site
from hsrl_processing.settings.storage import STATE_FOLDER, STATUS_FILE, Storage


@dataclass(frozen=True)
class Sources:
    site: str | None
    broker: Mqtt | None
    directory: Path | None


class _SiteSections(Section):
    """All that an onlooker needs of a site file. Checking the rest would load the drivers."""

    model_config = ConfigDict(extra="ignore")

    site: Site
    mqtt: Mqtt | None = None
    storage: Storage | None = None


def find_sources(
    config: Path | None, broker: str | None, broker_config: Path | None, directory: Path | None
) -> Sources:
    """From the command line's options. Each of the others overrides what the site file says."""
    if broker and broker_config:
        raise ConfigError("give --broker or --broker-config, not both")
    site = _read_site(config) if config else None
    mqtt = _read_broker(broker_config) if broker_config else None
    if broker:
        from hsrl_daemon.mqtt.client import parse_broker  # the MQTT client is slow to load

        mqtt = parse_broker(broker)
    if site:
        mqtt = mqtt or site.mqtt
        directory = directory or (site.storage.directory if site.storage else None)
    if not (mqtt or directory):
        raise ConfigError(
            f"{config}: has neither [mqtt] nor [storage], so there is no station to look at"
            if config
            else "say where the station is: --config, --broker, --broker-config or --data-dir"
        )
    return Sources(site.site.name if site else None, mqtt, directory)


def check_credentials(broker: Mqtt) -> None:
    """Raises ConfigError now for what would make every connection fail."""
    from hsrl_daemon.mqtt.client import read_password, tls_context

    read_password(broker)
    tls_context(broker)


def check_folder(directory: Path) -> None:
    """A mistyped folder must not pass for a station that is down."""
    if not directory.is_dir():
        raise ConfigError(f"{directory}: no such folder")
    if not any((directory / name).is_dir() for name in ("products", STATE_FOLDER)):
        raise ConfigError(f"{directory}: not a station's data folder: it has neither products/ nor state/")


def status_path(directory: Path) -> Path:
    return directory / STATE_FOLDER / STATUS_FILE


@dataclass(frozen=True)
class Report:
    status: Flat
    summary: Flat
    """Of the latest block. Only a running service gives it."""
    age_s: float
    """In real seconds."""


def read_report(directory: Path, clock: Clock) -> Report | None:
    """The running service's answer, or else the status that it last wrote. None if there is neither."""
    status, _, summary = ask_status(directory / STATE_FOLDER).partition(b"\n")
    with suppress(ValueError):
        return Report(parse_flat(status), parse_flat(summary), 0.0)
    path = status_path(directory)
    try:
        return Report(parse_flat(path.read_bytes()), {}, abs(clock.now().timestamp() - path.stat().st_mtime))
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise FormatError(path, f"not a status: {error}") from None


def _read_site(path: Path) -> _SiteSections:
    with naming_site_file(path):
        return check_sections(_SiteSections, read_toml(path), path.absolute().parent)


def _read_broker(path: Path) -> Mqtt:
    section = read_toml(path).get("mqtt")
    if not isinstance(section, dict):
        raise ConfigError(f"{path}: expected an [mqtt] section")
    try:
        return Mqtt.model_validate(section, context={"folder": path.absolute().parent})
    except ValidationError as error:
        # The values stay out of the message: one may be a password.
        mistakes = (f"{'.'.join(map(str, ('mqtt', *each['loc'])))}: {each['msg']}" for each in error.errors())
        raise ConfigError(f"{path}: {'; '.join(mistakes)}") from None
