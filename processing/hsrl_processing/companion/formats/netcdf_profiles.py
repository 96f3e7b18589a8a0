"""One quantity by range from another maker's netCDF file, as ACTRIS, PollyNET, Vaisala or ARM lay it out."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.companion.formats.netcdf_layout import NetcdfLayout
from hsrl_processing.companion.formats.profile_series import (
    NoSuchQuantityError,
    ProfileSeries,
    is_range_corrected,
    without_fill_values,
)
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.foreign_netcdf import NetcdfVariable, open_netcdf
from hsrl_processing.formats.skipped import skip_parts, warn

_MAX_CHANNELS = 1000
"""A longer dimension holds no channels, and listing it would cost memory."""
_PASCALS = {"pa": 1.0, "hpa": 100.0, "mbar": 100.0, "mb": 100.0, "kpa": 1000.0}
_KELVIN_OFFSETS = {"k": 0.0, "kelvin": 0.0, "c": 273.15, "degc": 273.15, "degree_celsius": 273.15}
_NANOMETRES = {"": 1.0, "nm": 1.0, "um": 1e3, "m": 1e9}
_HIGHEST_PA = 110_000.0
_COLDEST_K, _WARMEST_K = 150.0, 340.0
"""No air below 80 km lies outside these three limits."""
_POLLYNET_NO_SKY = (2, 3)
"""The values of PollyNET's quality mask for a depolarization calibration and for a closed shutter."""
_MAX_POLARIZATION_SENSITIVITY = 0.5
"""Of the cross-talk parameter H, which is 0 for the total return and 1 or -1 behind a polarizer."""


@dataclass(frozen=True)
class _Choice:
    """A variable, or one entry along its channel dimension."""

    variable: NetcdfVariable
    dimension: str | None = None
    index: int = 0
    label: str = ""

    def __str__(self) -> str:
        return f"{self.variable.name}:{self.label}" if self.dimension else self.variable.name


def read_netcdf_profiles(path: Path, name: str | None, label: str | None) -> ProfileSeries:
    with open_netcdf(path) as variables:
        layout = NetcdfLayout(path, variables)
        return _Channel(layout, _choose(layout, name, label)).series()


def _choose(layout: NetcdfLayout, name: str | None, label: str | None) -> _Choice:
    choices = [
        choice
        for variable in layout.variables.values()
        if variable is not layout.ranges and variable.is_numeric
        if layout.range_dimension in variable.dimensions
        for choice in _entries(layout, variable)
    ]
    for fits in (
        lambda choice: name is None or str(choice) in (name, f"{name}:{label}"),
        lambda choice: name in (choice.label, choice.variable.name),
        lambda choice: choice.dimension and name == f"{choice.variable.name}:{choice.index + 1}",
    ):
        if len(chosen := list(filter(fits, choices))) == 1:
            return chosen[0]
    signals_first = sorted(choices, key=lambda choice: not choice.label or choice.label.isdecimal())
    raise NoSuchQuantityError.among(layout.path, name, list(map(str, signals_first)))


def _entries(layout: NetcdfLayout, variable: NetcdfVariable) -> list[_Choice]:
    dimension = next(
        (d for d in variable.dimensions if d.lower().startswith(("channel", "wavelength"))), None
    )
    if dimension is None:
        return [_Choice(variable)]
    count = min(variable.data.shape[variable.dimensions.index(dimension)], _MAX_CHANNELS)
    names = layout.variables.get(f"{variable.name}_channel_name") or layout.variables.get(dimension)
    labels = names.labels()[:count] if names else map(str, range(1, count + 1))
    return [_Choice(variable, dimension, index, label) for index, label in enumerate(labels)]


class _Channel:
    """The chosen quantity, and what the file's other variables say of it."""

    def __init__(self, layout: NetcdfLayout, choice: _Choice) -> None:
        self._layout, self._choice, self._name = layout, choice, choice.variable.name
        self._range_m = layout.range_m
        sizes = dict(zip(choice.variable.dimensions, choice.variable.data.shape, strict=False))
        others = [name for name in sizes if name not in (layout.range_dimension, choice.dimension)]
        long = [name for name in others if sizes[name] != 1]
        if len(long) > 1 or not self._range_m.size or sizes[layout.range_dimension] != self._range_m.size:
            raise FormatError(layout.path, f"{self._name} is not a profile or a series of profiles")
        self._time_dimension = next(iter(long + others), None)
        self._count = sizes[long[0]] if long else 1

    def series(self) -> ProfileSeries:
        layout, variable = self._layout, self._choice.variable
        values = self._profiles(self._name)
        if values is None:
            raise FormatError(layout.path, f"{self._name} is not a profile or a series of profiles")
        times = layout.times(self._time_dimension, self._count)
        uncertainty = self._profiles(f"{self._name}_statistical_error")
        pressure_pa, temperature_k = self._air()
        self._warn_if_polarized()
        series = ProfileSeries(
            self._range_m,
            values,
            uncertainty=uncertainty,
            pressure_pa=pressure_pa,
            temperature_k=temperature_k,
            start_s=times.start_s if times else None,
            stop_s=times.stop_s if times else None,
            units=variable.units,
            wavelength_nm=self._wavelength_nm(),
            laser_nm=self._number(f"{self._name}_emission_wavelength"),
            latitude=layout.degrees("latitude", "lat"),
            longitude=layout.degrees("longitude", "lon"),
            altitude_m=layout.altitude_m,
            zenith_deg=layout.zenith_deg,
            by_altitude=layout.by_altitude,
            range_corrected=is_range_corrected(self._name, variable.units, variable.text("long_name")),
            averaged=uncertainty is not None,
        )
        return series.of_profiles(layout.sound_profiles(self._count, times) & self._sees_the_sky())

    def _of_this_channel(self, variable: NetcdfVariable) -> Floats:
        values = without_fill_values(variable.numbers())
        if self._choice.dimension not in variable.dimensions:
            return values
        axis = variable.dimensions.index(self._choice.dimension)
        return values.take([self._choice.index], axis, mode="clip") if values.size else values

    def _profiles(self, name: str) -> Floats | None:
        """A variable by profile and range, if the file has it and it has that shape."""
        variable, along = self._layout.variables.get(name), self._layout.range_dimension
        if variable is None or not variable.is_numeric or along not in variable.dimensions:
            return None
        values = np.moveaxis(self._of_this_channel(variable), variable.dimensions.index(along), -1)
        shape = (self._count, self._range_m.size)
        if values.shape[-1] != shape[1] or values.size not in (shape[1], shape[0] * shape[1]):
            return None
        return np.broadcast_to(values.reshape(-1, shape[1]), shape)

    def _number(self, name: str) -> float | None:
        variable = self._layout.variables.get(name)
        values = self._of_this_channel(variable) if variable and variable.is_numeric else np.empty(0)
        return values.item() if values.size == 1 and np.isfinite(values).all() else None

    def _wavelength_nm(self) -> float | None:
        if stated := self._number(f"{self._name}_detection_wavelength"):
            return stated
        if named := re.search(r"(?i)(?<!\d)(\d{3,4})_?nm", self._name):
            return float(named[1])
        if stated := self._number("wavelength"):
            return stated * _NANOMETRES.get(self._layout.variables["wavelength"].units.lower(), 0.0) or None
        return None

    def _air(self) -> tuple[Floats, Floats] | tuple[None, None]:
        """Pressure in Pa and temperature in K along the beam."""
        pressure, temperature = self._profiles("pressure"), self._profiles("temperature")
        if pressure is None or temperature is None:
            return None, None
        variables = self._layout.variables
        pressure = pressure * _PASCALS.get(variables["pressure"].units.lower(), np.nan)
        temperature = temperature + _KELVIN_OFFSETS.get(variables["temperature"].units.lower(), np.nan)
        possible = (pressure > 0) & (pressure < _HIGHEST_PA)
        possible &= (temperature > _COLDEST_K) & (temperature < _WARMEST_K)
        if np.count_nonzero(possible.any(axis=0)) < 2:
            warn(f"{self._layout.path}: its pressure and temperature have no usable values or units")
            return None, None
        return np.where(possible, pressure, np.nan), np.where(possible, temperature, np.nan)

    def _sees_the_sky(self) -> Mask:
        mask = self._profiles(f"quality_mask_{self._name.rpartition('_')[2]}")
        if mask is None:
            return np.ones(self._count, dtype=bool)
        closed = np.isin(mask, _POLLYNET_NO_SKY).any(axis=1)
        cause = "the quality mask marks a calibration or a closed shutter"
        skip_parts(self._layout.path, int(closed.sum()), "profile", cause)
        return np.asarray(~closed)

    def _warn_if_polarized(self) -> None:
        if abs(self._number("polarization_crosstalk_parameter_h") or 0) > _MAX_POLARIZATION_SENSITIVITY:
            cause = "sees one polarization only, so backscatter is wrong where particles depolarize"
            warn(f"{self._layout.path}: {self._choice} {cause}")
