"""The CF netCDF-4 file of `hsrl retrieve`."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.variables import RETRIEVAL_VARIABLES
from hsrl_processing.formats import hdf5
from hsrl_processing.formats.cf import ALTITUDE, TIME, Stored, describe, write_netcdf

FORMAT_NAME = "hsrl_retrieval"
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Retrieval:
    method: str
    wavelength_nm: float
    altitude_m: float
    """Of the lidar, above sea level."""
    zenith_deg: float
    range_m: Floats
    start_s: Floats | None
    """Of each profile, since 1970. None for input without times, which gives one profile."""
    stop_s: Floats | None
    values: Mapping[str, NDArray[Any]]
    """Entries of `RETRIEVAL_VARIABLES` by profile, and by range if that is their axis."""
    attributes: Mapping[str, str | float]
    """What it was made from and with."""

    @property
    def times(self) -> tuple[datetime, ...]:
        """The centres of the profiles; empty if there are no times."""
        if self.start_s is None or self.stop_s is None:
            return ()
        return tuple(datetime.fromtimestamp(second, UTC) for second in (self.start_s + self.stop_s) / 2)


def write_retrieval(path: Path, retrieval: Retrieval) -> None:
    height_m = retrieval.range_m * np.cos(np.radians(retrieval.zenith_deg))
    wavelength = {"standard_name": "radiation_wavelength", "units": "nm"}
    variables: dict[str, Stored] = {
        "range": (("range",), retrieval.range_m, {"long_name": "Distance from the lidar", "units": "m"}),
        "altitude": (("range",), retrieval.altitude_m + height_m, ALTITUDE),
        "wavelength": _scalar(retrieval.wavelength_nm, wavelength),
        "site_altitude": _scalar(retrieval.altitude_m, {"long_name": "Lidar above sea level", "units": "m"}),
        "zenith_angle": _scalar(retrieval.zenith_deg, {"long_name": "Beam from vertical", "units": "degree"}),
    }
    dated = retrieval.start_s is not None
    if dated:
        bounds = np.array([retrieval.start_s, retrieval.stop_s]).T
        variables["time"] = (("time",), bounds.mean(axis=1), TIME)
        variables["time_bounds"] = (("time", "bounds"), bounds, {})
    for name, values in retrieval.values.items():
        variable = RETRIEVAL_VARIABLES[name]
        dimensions = ("time",) * dated + ("range",) * bool(variable.axis)
        with np.errstate(over="ignore"):
            stored = np.asarray(values if dated else values[0], variable.dtype)
        variables[name] = (dimensions, stored, _describe(name, retrieval))
    title = f"Particle profiles at {retrieval.wavelength_nm:g} nm by hsrl retrieve {retrieval.method}"
    attributes = {"title": title, "retrieval_method": retrieval.method, **retrieval.attributes}
    write_netcdf(path, attributes | hdf5.identity(FORMAT_NAME, FORMAT_VERSION), variables)


def read_retrieval(path: Path) -> Retrieval:
    with hdf5.open_stored(path, FORMAT_NAME, FORMAT_VERSION) as file, hdf5.reporting_damage(path):

        def read(name: str) -> NDArray[Any]:
            return np.asarray(hdf5.checked_size(file[name])[()])

        dated = "time" in file
        start_s, stop_s = read("time_bounds").T if dated else (None, None)
        return Retrieval(
            method=hdf5.text_attribute(file, "retrieval_method"),
            wavelength_nm=float(read("wavelength")),
            altitude_m=float(read("site_altitude")),
            zenith_deg=float(read("zenith_angle")),
            range_m=read("range"),
            start_s=start_s,
            stop_s=stop_s,
            values={n: read(n) if dated else read(n)[None] for n in RETRIEVAL_VARIABLES if n in file},
            attributes={
                name: float(np.ravel(value)[0]) if _is_number(value) else hdf5.text_attribute(file, name)
                for name, value in file.attrs.items()
            },
        )


def _is_number(attribute: Any) -> bool:
    """The netCDF libraries store a number as an array of one."""
    return np.size(attribute) == 1 and np.asarray(attribute).dtype.kind in "iuf"


def _scalar(value: float, attributes: dict[str, Any]) -> Stored:
    return (), np.array(value, np.float64), attributes


def _describe(name: str, retrieval: Retrieval) -> dict[str, Any]:
    variable = RETRIEVAL_VARIABLES[name]
    companions = (f"{name}_uncertainty", "quality" if variable.axis else "")
    coordinates = "altitude wavelength" if variable.axis else "wavelength"
    return describe(variable, coordinates, (c for c in companions if c in retrieval.values and c != name))
