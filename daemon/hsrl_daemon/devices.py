"""The site file's device sections, and the drivers that they name."""

import asyncio
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo

from hsrl_drivers.cell import Cell, CellSettings
from hsrl_drivers.clock import Clock
from hsrl_drivers.device import Device, DeviceError, DeviceSettings
from hsrl_drivers.digitizer import Digitizer, Rehearsable
from hsrl_drivers.laser import Laser
from hsrl_drivers.lock_signal import LockSignal
from hsrl_drivers.seeder import Seeder, SeederSettings
from hsrl_processing.settings.base import Section, SitePath

MODELS = {
    "digitizer": {"licel": "hsrl_drivers.licel.driver:LicelDigitizer"},
    "laser": {"bss": "hsrl_drivers.bss:Bss"},
    "seeder": {"itc4001": "hsrl_drivers.itc4001:Itc4001"},
    "cell": {"lakeshore335": "hsrl_drivers.lakeshore335:LakeShore335"},
    "lock_signal": {"pm100": "hsrl_drivers.pm100:Pm100Pair"},
}
"""The built-in models of each section. The first is taken when the section has no `model` key."""

_INTERFACES: dict[str, tuple[type, type[DeviceSettings]]] = {
    "digitizer": (Digitizer, DeviceSettings),
    "laser": (Laser, DeviceSettings),
    "seeder": (Seeder, SeederSettings),
    "cell": (Cell, CellSettings),
    "lock_signal": (LockSignal, DeviceSettings),
}


class WatchedFolder(DeviceSettings):
    """The keys of `[digitizer]` with `model = "folder"`, which has no driver."""

    path: SitePath = Field(description="Where other software writes the raw files. Subfolders count too.")
    poll_seconds: float = Field(1.0, gt=0, le=600, description="The pause between two looks for new files.")


def _is_folder(section: str, model: object) -> bool:
    return (section, model) == ("digitizer", "folder")


def _driver_class(section: str, model: object) -> Any:
    built_in = MODELS[section]
    name = next(iter(built_in)) if model is None else str(model)
    if name not in built_in and ":" not in name:
        names = [*built_in, "folder"] if section == "digitizer" else built_in
        raise ValueError(f"model should be {' or '.join(names)} or 'package.module:Class', not {model!r}")
    try:
        driver = pkgutil.resolve_name(built_in.get(name, name))
    except Exception as error:  # importing a station's package runs its code
        raise ValueError(f"model {name!r} cannot be loaded: {error}") from None
    interface, base = _INTERFACES[section]
    settings = getattr(driver, "Settings", None)
    if not (isinstance(settings, type) and issubclass(settings, base)):
        raise ValueError(f"model {name!r} needs a Settings attribute, a subclass of {base.__name__}")
    methods = [key for key in dir(interface) if key[0] != "_" and callable(getattr(interface, key))]
    if missing := [method for method in methods if not hasattr(driver, method)]:
        raise ValueError(f"model {name!r} is no {interface.__name__}: it lacks {', '.join(missing)}")
    return driver


def settings_class(section: str, model: str | None = None) -> type[DeviceSettings]:
    """The keys that a section takes beside `model`."""
    if _is_folder(section, model):
        return WatchedFolder
    settings: type[DeviceSettings] = _driver_class(section, model).Settings
    return settings


@dataclass(frozen=True)
class Choice:
    """A driver class, with the rest of its section as checked by the class's own `Settings`."""

    driver: Any
    """None for a watched folder."""
    settings: DeviceSettings


def _choose(keys: object, info: ValidationInfo) -> Choice | None:
    if keys is None or isinstance(keys, Choice):
        return keys
    if not isinstance(keys, Mapping):
        raise ValueError(f"should be a section, [{info.field_name}]")
    section, model = str(info.field_name), keys.get("model")
    driver = None if _is_folder(section, model) else _driver_class(section, model)
    own_keys = {key: value for key, value in keys.items() if key != "model"}
    return Choice(driver, settings_class(section, model).model_validate(own_keys, context=info.context))


_Chosen = Annotated[Choice | None, PlainValidator(_choose)]


class DeviceSections(Section):
    digitizer: _Chosen = Field(None, description="The PMTs and their recorders.")
    laser: _Chosen = Field(None, description="The pulsed laser. Left out: it is run by hand.")
    seeder: _Chosen = Field(None, description="The seed laser. Left out: it is tuned by hand.")
    cell: _Chosen = Field(None, description="The iodine cell's heaters. Left out: they are not watched.")
    lock_signal: _Chosen = Field(None, description="The reference cell's detectors. Left out: no lock.")

    @property
    def driven(self) -> dict[str, Choice]:
        """The sections whose devices have a driver."""
        return {name: choice for name in MODELS if (choice := getattr(self, name)) and choice.driver}

    @property
    def watched_folder(self) -> WatchedFolder | None:
        settings = self.digitizer and self.digitizer.settings
        return settings if isinstance(settings, WatchedFolder) else None


@dataclass(frozen=True)
class Finding:
    name: str
    ok: bool
    message: str
    """Who answered, and what to fix if anything."""


@dataclass(frozen=True)
class Devices:
    digitizer: Digitizer | None = None
    laser: Laser | None = None
    seeder: Seeder | None = None
    cell: Cell | None = None
    lock_signal: LockSignal | None = None

    @classmethod
    def from_config(cls, config: DeviceSections, clock: Clock) -> Self:
        """Build the drivers. Nothing is opened yet."""
        return cls(**{name: choice.driver(choice.settings, clock) for name, choice in config.driven.items()})

    @property
    def present(self) -> dict[str, Device]:
        return {name: device for name in MODELS if (device := getattr(self, name)) is not None}

    async def close(self) -> None:
        await asyncio.gather(*(device.close() for device in self.present.values()))

    async def examine(self) -> list[Finding]:
        """Ask each device who it is and what ails it. Only the recorders are set up, and nothing emits."""
        try:
            return await asyncio.gather(*map(self._examine, self.present))
        finally:
            await self.close()

    async def _examine(self, name: str) -> Finding:
        try:
            identity = await self.present[name].connect()
        except DeviceError as error:
            advice = f"Check its power and cable, its address in [{name}], and that the service is stopped."
            return Finding(name, False, f"{error}. {advice}")
        try:
            troubles = [trouble for trouble in await self._troubles(name) if trouble]
        except DeviceError as error:
            troubles = [str(error)]
        message = f"{identity}; to fix: {'; '.join(troubles)}" if troubles else identity
        return Finding(name, not troubles, message)

    async def _troubles(self, name: str) -> list[str]:
        if name == "digitizer" and isinstance(self.digitizer, Rehearsable):
            return await self.digitizer.rehearse()
        if name == "laser" and self.laser:
            return [(await self.laser.status()).interlock]
        if name == "seeder" and self.seeder:
            seeder = await self.seeder.status()
            return [seeder.interlock, seeder.fault]
        if name == "cell" and self.cell:
            body, finger = await self.cell.status("body"), await self.cell.status("finger")
            return [body.fault and f"body: {body.fault}", finger.fault and f"finger: {finger.fault}"]
        if name == "lock_signal" and self.lock_signal:
            await self.lock_signal.ratio()
        return []
