"""A coherent Doppler lidar's averaged power spectra, in netCDF or in text columns."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.netcdf_layout import NetcdfLayout
from hsrl_processing.companion.formats.profile_series import (
    RANGE_NAMES,
    SAME_DIRECTION_DEG,
    Geometry,
    in_metres,
    is_logarithmic,
    rising_ranges,
    without_fill_values,
)
from hsrl_processing.companion.formats.tables import reported
from hsrl_processing.companion.measured import mean_of_measured
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import is_netcdf, open_netcdf
from hsrl_processing.formats.skipped import skip_parts
from hsrl_processing.formats.table import Table, read_table
from hsrl_processing.formats.table.columns import HERTZ

MIN_SPECTRAL_BINS = 16
"""Fewer leave no noise floor beside a peak."""

_AXES = ("velocity", "doppler_velocity", "radial_velocity", "frequency")
_METRES_PER_SECOND = re.compile(r"(m(et(er|re)s?)?[ ./_*]*(per )?s(ec(ond)?)?[ _^*]*(-?1)?)?")
_MOST_ABSENT_ROWS = 0.1
"""The share of its rows that a table of spectra may lack. With more, its gates have bins of their own."""
_VERTICAL = Geometry(altitude_m=0.0, zenith_deg=0.0)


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
    geometry: Geometry = _VERTICAL

    def difference(self, other: "Spectra") -> str | None:
        """What keeps the two from being joined in time, if anything."""
        optional = ("noise", "time_s", "pulse_energy")
        differences = {
            "gates": not np.array_equal(self.range_m, other.range_m),
            "spectral bins": not np.array_equal(self.axis, other.axis),
            "variables": any((getattr(self, n) is None) != (getattr(other, n) is None) for n in optional),
            "zenith angle": abs(self.geometry.zenith_deg - other.geometry.zenith_deg) > SAME_DIRECTION_DEG,
        }
        return next((what for what, differs in differences.items() if differs), None)


@dataclass(frozen=True, eq=False)
class _Quantity:
    name: str
    unit: str
    values: Floats


def read_spectra(path: Path) -> Spectra:
    """netCDF: one variable by (time,) range and velocity or frequency, and `pulse_energy` by time if known.

    Text: one row for each gate and spectral bin, under the titles range, velocity or frequency, and power.
    """
    if not is_netcdf(path):
        return _from_table(reported(read_table(path, skip_damaged=True)))
    with open_netcdf(path) as variables:
        return _from_netcdf(NetcdfLayout(path, variables))


def _from_table(table: Table) -> Spectra:
    """A row that the table lacks is missing, which costs its gate alone."""
    axis_column, range_column = table.require(*_AXES), table.require(*RANGE_NAMES)
    power_column = table.require("power", "spectrum", "spectra")
    ranges = in_metres(table.path, range_column.numbers(), range_column.unit)
    bins = without_fill_values(axis_column.numbers())
    placed = np.isfinite(ranges + bins)
    range_m, gate = np.unique(ranges[placed], return_inverse=True)
    axis, place = np.unique(bins[placed], return_inverse=True)
    cells = range_m.size * axis.size
    if gate.size < (1 - _MOST_ABSENT_ROWS) * cells or np.unique(gate * axis.size + place).size != gate.size:
        raise FormatError(table.path, f"each range needs exactly one row for each {axis_column.name}")
    skip_parts(table.path, int(np.sum(np.bincount(gate) < axis.size)), "gate", "the spectrum is incomplete")
    power = np.full((1, range_m.size, axis.size), np.nan)
    power[0, gate, place] = power_column.numbers()[placed]
    return _assemble(
        table.path,
        range_m,
        _Quantity(axis_column.name, axis_column.unit, axis),
        _Quantity(power_column.name, power_column.unit, power),
    )


def _from_netcdf(layout: NetcdfLayout) -> Spectra:
    path, variables = layout.path, layout.variables
    axes = [v for name, v in variables.items() if name.lower() in _AXES and len(v.dimensions) == 1]
    along = [layout.range_dimension, *(axis.dimensions[0] for axis in axes[:1])]
    found = [v for v in variables.values() if v.is_numeric and set(along) <= set(v.dimensions)]
    if len(set(along)) < 2 or len(found) != 1 or len(found[0].dimensions) > 3:
        raise FormatError(path, "needs exactly one variable by (time,) range and velocity or frequency")
    dimensions = found[0].dimensions
    power = np.moveaxis(found[0].numbers(), [dimensions.index(name) for name in along], [-2, -1])
    power = power if power.ndim == 3 else power[None]
    times = layout.times(next((name for name in dimensions if name not in along), None), len(power))
    sound = layout.sound_profiles(len(power), times)
    energy = variables["pulse_energy"].numbers().ravel() if "pulse_energy" in variables else None
    if energy is not None:
        if energy.size not in (1, len(power)) or not np.any(energy > 0):
            raise FormatError(path, "pulse_energy must be one positive number for each time")
        energy = np.broadcast_to(energy, len(power))
        skip_parts(path, int(np.sum(sound & ~(energy > 0))), "profile", "the pulse energy is missing or zero")
        sound &= energy > 0
    spectra = _assemble(
        path,
        layout.range_m,
        _Quantity(axes[0].name.lower(), axes[0].units.lower(), axes[0].numbers()),
        _Quantity(found[0].name, found[0].units, power[sound]),
    )
    return replace(
        spectra,
        time_s=((times.start_s + times.stop_s) / 2)[sound] if times else None,
        pulse_energy=None if energy is None else energy[sound],
        geometry=Geometry(layout.altitude_m or 0.0, layout.zenith_deg or 0.0),
    )


def _assemble(path: Path, range_m: Floats, axis: _Quantity, power: _Quantity) -> Spectra:
    is_frequency = axis.name == "frequency"
    if not (axis.unit in HERTZ if is_frequency else _METRES_PER_SECOND.fullmatch(axis.unit)):
        expected = "Hz, kHz, MHz or GHz" if is_frequency else "m/s"
        raise FormatError(path, f"the {axis.name} needs a unit: {expected}")
    if axis.values.size < MIN_SPECTRAL_BINS or np.isnan(axis.values).any() or not len(power.values):
        cause = f"needs a spectrum of {MIN_SPECTRAL_BINS} or more bins, each with a {axis.name}"
        raise FormatError(path, cause)
    order = np.argsort(axis.values)
    linear = without_fill_values(power.values)[..., order]
    if power.unit.lower().startswith("db"):
        with np.errstate(over="ignore"):
            linear = 10 ** (linear / 10)
    elif is_logarithmic(power.unit):
        raise FormatError(path, f"the spectra are in {power.unit}; give them as linear power or in dB")
    noise = mean_of_measured(linear[:, range_m < 0].swapaxes(0, 1)) if np.any(range_m < 0) else None
    gates = rising_ranges(path, range_m, range_m > 0)
    rising = axis.values[order] * HERTZ.get(axis.unit, 1.0)
    return Spectra(range_m[gates], rising, is_frequency, linear[:, gates], noise)
