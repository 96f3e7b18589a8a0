"""What `hsrl check` looks at. Nothing here makes a device emit, or writes to the archive."""

import asyncio
import os
import pwd
import shutil
from contextlib import nullcontext, suppress
from pathlib import Path

from hsrl_daemon.calibration.procedures import Calibrator
from hsrl_daemon.config import SiteConfig
from hsrl_daemon.devices import Devices, Finding
from hsrl_daemon.service.broker_check import check_broker
from hsrl_daemon.service.checkpoint import CHECKPOINT_FILE, Checkpoint
from hsrl_daemon.service.instance import AlreadyRunningError, sole_instance
from hsrl_daemon.service.permissions import denied_devices
from hsrl_daemon.simulation_settings import device_addresses
from hsrl_daemon.timekeeper import EARLIEST, EARLY_CLOSE
from hsrl_drivers.clock import Clock
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import ConfigError, FormatError, HsrlError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.raw import raw_format

_SERVICE_USER = "hsrl"


async def check_station(config: SiteConfig, clock: Clock, user: str | None = None) -> list[Finding]:
    """`user` is the service's. Left out, it is that of the shipped unit, if it exists."""
    permissions = _permissions(config, user)
    devices, broker, time = await asyncio.gather(
        _devices(config, clock), check_broker(config, clock), _time(config, clock)
    )
    return [_files(config, clock), *devices, *permissions, broker, _disk(config), time]


def _files(config: SiteConfig, clock: Clock) -> Finding:
    try:
        Calibrator(config, Stations(config), clock)
    except HsrlError as error:
        return Finding("config", False, str(error))
    message = "the site file and the files that it names are sound"
    if (config.laser or config.seeder) and not config.control.enable_emission:
        message += "; the service stays in standby until control.enable_emission is true"
    return Finding("config", True, message)


async def _devices(config: SiteConfig, clock: Clock) -> list[Finding]:
    """Connecting would take the links from a running service, so the state directory's lock comes first."""
    has_run = config.storage and (config.state_directory / "lock").exists()
    try:
        with sole_instance(config.state_directory) if has_run else nullcontext():
            findings = await Devices.from_config(config, clock).examine()
    except AlreadyRunningError:
        return [Finding("devices", True, "not asked, since the service holds them: see `hsrl status`")]
    except PermissionError as error:
        return [Finding("devices", False, f"not asked: {error}. Run this as the service's user.")]
    if folder := config.watched_folder:
        return [await asyncio.to_thread(_watched_folder, folder.path), *findings]
    if config.digitizer is None:
        return [Finding("digitizer", False, "none. The service needs a [digitizer] section."), *findings]
    return findings


def _watched_folder(folder: Path) -> Finding:
    if not os.access(folder, os.R_OK | os.X_OK):
        advice = "Check digitizer.path, that the share is mounted, and this user's permissions."
        return Finding("digitizer", False, f"the folder {folder} cannot be read. {advice}")
    for file in find_files([folder]):
        with suppress(FormatError):
            if raw_format(file.path):
                return Finding("digitizer", True, f"{folder} holds raw files, such as {file.path.name}")
    return Finding("digitizer", True, f"{folder} can be read, and holds no raw file yet")


def _permissions(config: SiteConfig, user: str | None) -> list[Finding]:
    try:
        account = pwd.getpwnam(user or _SERVICE_USER)
    except KeyError:
        if user:
            raise ConfigError(f"--user: there is no user {user!r} on this computer") from None
        return []  # connecting to the devices has tried the permissions of whoever runs this
    addresses = {
        f"{name}.{key}": address
        for name, choice in config.driven.items()
        for key, address in device_addresses(choice.settings).items()
    }
    if denied := denied_devices(addresses, account):
        advice = "Install systemd/70-hsrl.rules, and run `udevadm control --reload && udevadm trigger`."
        return [
            Finding("permissions", False, f"user {account.pw_name} cannot open {', '.join(denied)}. {advice}")
        ]
    return [Finding("permissions", True, f"user {account.pw_name} may open the devices that are plugged in")]


def _disk(config: SiteConfig) -> Finding:
    if config.storage is None:
        return Finding("disk", False, "no folder for the data. Set storage.directory.")
    folder = config.storage.directory
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        return Finding(
            "disk", False, f"{existing} is no folder that this user can write to. Check its owner."
        )
    free_gb = shutil.disk_usage(existing).free / 1e9
    if free_gb < config.storage.low_space_gb:
        advice = "Move old data away, or set storage.keep_raw_days."
        return Finding("disk", False, f"only {free_gb:.1f} GB are free in {folder}. {advice}")
    return Finding("disk", True, f"{free_gb:.0f} GB are free in {folder}")


async def _time(config: SiteConfig, clock: Clock) -> Finding:
    now = clock.now()
    reads, advice = f"reads {now:%F %T} UTC", "Give it a time source: `timedatectl set-ntp true`."
    try:
        used_until = config.storage and Checkpoint.load(config.state_directory / CHECKPOINT_FILE).used_until
    except (HsrlError, OSError):
        used_until = None
    if now < EARLIEST:
        return Finding("clock", False, f"{reads}, and was never set. {advice}")
    if used_until and now < used_until - EARLY_CLOSE:
        return Finding("clock", False, f"{reads}, but the archive runs to {used_until:%F %T}. {advice}")
    match "" if config.simulation else await _synchronized():
        case "no":
            return Finding("clock", False, f"{reads}, and is not synchronized. {advice}")
        case "yes":
            return Finding("clock", True, f"{reads}, and is synchronized")
    return Finding("clock", True, f"{reads}; whether it is synchronized could not be learned")


async def _synchronized() -> str:
    """systemd's word for it, `yes` or `no`, or nothing where there is no systemd to ask."""
    if not shutil.which("timedatectl"):
        return ""
    question = ("timedatectl", "show", "--value", "--property=NTPSynchronized")
    child = await asyncio.create_subprocess_exec(
        *question, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.DEVNULL
    )
    return (await child.communicate())[0].decode().strip()
