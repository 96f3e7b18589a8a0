"""A coherent Doppler lidar's averaged power spectra, in netCDF or in text columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.profile_series import RANGE_NAMES, metres, netcdf_range, rising_ranges
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import NetcdfVariable, is_netcdf, open_netcdf, seconds_since_1970
from hsrl_processing.formats.table import Table, read_table
from hsrl_processing.formats.table.columns import HERTZ

MIN_SPECTRAL_BINS = 16

_METRES_PER_SECOND = ("", "m/s", "m s-1", "m s^-1", "m_s", "m_s_1", "ms_1")


@dataclass(frozen=True, eq=False)
class Spectra:
    range_m: Floats
    axis: Floats
    """Rising: hertz if `is_frequency`, else m/s."""
    is_frequency: bool
    power: Floats
    """Linear, by time, gate and `axis`."""
    noise: Floats | None
    """By time and `axis`: the mean of the gates at negative range, which precede the pulse."""
    time_s: Floats | None = None
    pulse_energy: Floats | None = None

    def matches(self, other: "Spectra") -> bool:
        """Whether the two can be joined in time."""
        optional = ("noise", "time_s", "pulse_energy")
        return (
            np.array_equal(self.range_m, other.range_m)
            and np.array_equal(self.axis, other.axis)
            and all((getattr(self, name) is None) == (getattr(other, name) is None) for name in optional)
        )


def read_spectra(path: Path) -> Spectra:
    """netCDF: one variable by (time,) range and velocity or frequency, and `pulse_energy` by time if known.

    Text: one row for each gate and spectral bin, under the titles range, velocity or frequency, and power.
    """
    if not is_netcdf(path):
        return _from_table(read_table(path))
    with open_netcdf(path) as variables:
        return _from_netcdf(path, variables)


def _from_table(table: Table) -> Spectra:
    axis_column = table.require("velocity", "frequency")
    power_column = table.require("power", "spectrum", "spectra")
    range_m, gate = np.unique(metres(table.require(*RANGE_NAMES)), return_inverse=True)
    axis, place = np.unique(axis_column.numbers(), return_inverse=True)
    if range_m.size * axis.size != len(table) or np.unique(gate * axis.size + place).size != len(table):
        raise FormatError(table.path, f"each range needs exactly one row for each {axis_column.name}")
    power = np.empty((1, range_m.size, axis.size))
    power[0, gate, place] = power_column.numbers()
    return _assemble(
        table.path, range_m, (axis_column.name, axis_column.unit), axis, power, power_column.unit
    )


def _from_netcdf(path: Path, variables: Mapping[str, NetcdfVariable]) -> Spectra:
    ranges = netcdf_range(path, variables)
    axes = [
        v for name, v in variables.items() if name in ("velocity", "frequency") and len(v.dimensions) == 1
    ]
    along = [ranges.dimensions[0], *(axis.dimensions[0] for axis in axes[:1])]
    found = [v for v in variables.values() if v.is_numeric and set(along) <= set(v.dimensions)]
    if len(set(along)) < 2 or len(found) != 1 or len(found[0].dimensions) > 3:
        raise FormatError(path, "needs exactly one variable by (time,) range and velocity or frequency")
    dimensions = found[0].dimensions
    power = np.moveaxis(found[0].numbers(), [dimensions.index(name) for name in along], [-2, -1])
    time = [name for name in dimensions if name not in along]
    time_s = seconds_since_1970(variables, time[0]) if time else None
    power = power if power.ndim == 3 else power[None]
    energy = variables["pulse_energy"].numbers() if "pulse_energy" in variables else None
    if energy is not None and (energy.size not in (1, len(power)) or not np.all(energy > 0)):
        raise FormatError(path, "pulse_energy must be one positive number for each time")
    energy = None if energy is None else np.broadcast_to(energy.ravel(), len(power))
    kind = (axes[0].name, axes[0].units.lower())
    return _assemble(path, metres(ranges), kind, axes[0].numbers(), power, found[0].units, time_s, energy)


def _assemble(
    path: Path,
    range_m: Floats,
    kind: tuple[str, str],
    axis: Floats,
    power: Floats,
    power_unit: str,
    time_s: Floats | None = None,
    pulse_energy: Floats | None = None,
) -> Spectra:
    name, unit = kind
    is_frequency = name == "frequency"
    if unit not in (HERTZ if is_frequency else _METRES_PER_SECOND):
        raise FormatError(
            path, f"the {name} needs a unit: {'Hz, kHz, MHz or GHz' if is_frequency else 'm/s'}"
        )
    if axis.size < MIN_SPECTRAL_BINS or np.isnan(axis).any() or not len(power):
        raise FormatError(path, f"needs a spectrum of {MIN_SPECTRAL_BINS} or more bins, each with a {name}")
    if power_unit.lower().startswith("db"):
        raise FormatError(path, "the spectra are in decibels; give them as linear power")
    order = np.argsort(axis)
    power = power[..., order]
    noise = power[:, range_m < 0].mean(axis=1) if np.any(range_m < 0) else None
    gates = rising_ranges(path, range_m, range_m > 0)
    axis = axis[order] * HERTZ.get(unit, 1.0)
    return Spectra(range_m[gates], axis, is_frequency, power[:, gates], noise, time_s, pulse_energy)
