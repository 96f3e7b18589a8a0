"""What the station's settings and tables mean along the beam. It is the same from block to block."""

import hashlib
import json
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import ConfigError
from hsrl_processing.physics import iodine
from hsrl_processing.physics.atmosphere import STANDARD_ATMOSPHERE, Air, molecular_air, molecular_return
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.product import Provenance
from hsrl_processing.settings import ScienceSettings
from hsrl_processing.station import RangeTable, Station

_LEAST_DIFFERENTIAL_OVERLAP = 0.05
"""Where the molecular channel sees less than this share, it is taken as blind."""
_CLEAN_ALTITUDE_M = 9000.0
"""About where the air that calibrates the gain lies, unless the site file names a range."""


@dataclass(frozen=True, eq=False)
class AlongBeam:
    """By bin, to the end of the longest dataset."""

    grid: RangeGrid
    air: Air
    clear_sky: Floats
    molecular_transmittance: Floats
    aerosol_transmittance: float
    height_dependence: Floats | None
    overlap: Floats | None
    differential_overlap: Floats
    provenance: Provenance


@lru_cache(maxsize=2)
def trace_beam(station: Station, bins: int, width_m: float, zenith_deg: float) -> AlongBeam:
    """Blocks share the result, so nobody may write to its arrays."""
    grid = RangeGrid(bins, width_m, zenith_deg, station.settings.site.altitude_m)
    range_m = grid.range_m
    air = molecular_air(grid.altitude_m, station.sounding)
    molecular, aerosol = _transmittances(station, air)
    differential = np.ones(bins)
    if station.differential_overlap is not None:
        differential = _on_grid(station.differential_overlap, range_m, width_m)
        differential[differential < _LEAST_DIFFERENTIAL_OVERLAP] = np.nan
    return AlongBeam(
        grid=grid,
        air=air,
        clear_sky=molecular_return(range_m, air),
        molecular_transmittance=molecular,
        aerosol_transmittance=aerosol,
        height_dependence=None if station.iodine_scan else _height_dependence(station, grid, air),
        overlap=None if station.overlap is None else _on_grid(station.overlap, range_m, width_m),
        differential_overlap=differential,
        provenance=Provenance(
            configuration=station.settings.model_dump_json(include=set(ScienceSettings.model_fields)),
            calibration=_calibration_in_force(station, float(molecular[0]), aerosol),
            atmosphere=_atmosphere_in_force(station),
        ),
    )


def _transmittances(station: Station, air: Air) -> tuple[Floats, float]:
    calibration, scan = station.settings.calibration, station.iodine_scan
    aerosol = calibration.aerosol_transmittance
    if scan is None:
        return np.full(air.pressure_pa.size, calibration.molecular_transmittance or 1.0), aerosol or 0.0
    molecular = iodine.molecular_transmittance(scan, air.pressure_pa, air.temperature_k)
    if aerosol is None:
        aerosol = iodine.aerosol_transmittance(scan)
    if not aerosol < molecular.min() / 2:
        raise ConfigError(
            f"calibration.iodine_scan: the filter passes {aerosol:.3g} at the laser's frequency, against"
            f" {molecular.min():.3g} of the air's line; expected a scan with the absorption line at zero"
        )
    return molecular, aerosol


def _height_dependence(station: Station, grid: RangeGrid, air: Air) -> Floats:
    """Zero where the gain is measured, so that an error of the one does not change the other."""
    shape = iodine.typical_height_dependence(air.pressure_pa, air.temperature_k)
    clear_m = station.settings.calibration.clear_air_range_m
    if clear_m:
        return np.asarray(shape - np.interp(np.mean(clear_m), grid.range_m, shape))
    return np.asarray(shape - np.interp(_CLEAN_ALTITUDE_M, grid.altitude_m, shape))


def _on_grid(table: RangeTable, range_m: Floats, width_m: float) -> Floats:
    """Unknown before the table's first row, and constant after its last."""
    value = np.interp(range_m, table.range_m, table.value)
    return np.where(range_m < table.range_m[0] - width_m, np.nan, value)


def _calibration_in_force(station: Station, molecular: float, aerosol: float) -> str:
    """The configured constants with their dates, and a digest of each table, which outlives its path."""
    tables = {"overlap": station.overlap, "differential_overlap": station.differential_overlap}
    tables |= {f"afterpulse.{name}": table for name, table in station.afterpulse.items()}
    contents = {
        key: table.range_m.tobytes() + table.value.tobytes() for key, table in tables.items() if table
    }
    record = station.settings.calibration.model_dump(mode="json", exclude_none=True)
    if scan := station.iodine_scan:
        contents["iodine_scan"] = scan.frequency_hz.tobytes() + scan.transmission.tobytes()
        record["molecular_transmittance_at_lidar"] = float(f"{molecular:.6g}")
        record["aerosol_transmittance"] = aerosol
    if station.dark:
        contents["dark"] = "".join(profile.id for profile in station.dark).encode()
    if station.off_line:
        contents["off_line"] = "".join(profile.id for profile in station.off_line).encode()
    record["digests"] = {
        key: hashlib.blake2b(data, digest_size=8).hexdigest() for key, data in contents.items()
    }
    return json.dumps(record)


def _atmosphere_in_force(station: Station) -> str:
    sounding = station.sounding
    if sounding is None:
        return STANDARD_ATMOSPHERE
    launched = f" of {sounding.time:%Y-%m-%dT%H:%MZ}" if sounding.time else ""
    return (
        f"sounding {sounding.source}{launched}; {STANDARD_ATMOSPHERE} above {sounding.altitude_m[-1]:.0f} m"
    )
