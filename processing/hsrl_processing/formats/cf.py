"""CF netCDF-4, as all our files write it."""

import io
from collections.abc import Iterable, Mapping
from enum import IntFlag
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from hsrl_processing.formats.atomic import write_atomically
from hsrl_processing.formats.hdf5 import software_version, write_attributes
from hsrl_processing.variables import Variable

HDF5_VERSIONS = ("v108", "v108")
"""The oldest with checksummed headers, and one that every netCDF-4 library reads."""

TIME = {
    "standard_name": "time",
    "long_name": "Centre of the block, UTC",
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "standard",
    "axis": "T",
    "bounds": "time_bounds",
}
ALTITUDE = {"standard_name": "altitude", "units": "m", "positive": "up"}

Stored = tuple[tuple[str, ...], NDArray[Any], dict[str, Any]]
"""A netCDF variable: dimensions, values and attributes."""


def describe(variable: Variable, coordinates: str, ancillary: Iterable[str]) -> dict[str, Any]:
    """The attributes of an entry in a table of variables."""
    attributes: dict[str, Any] = {
        "long_name": variable.long_name,
        "standard_name": variable.standard_name,
        "comment": variable.comment,
        "coordinates": coordinates,
        "ancillary_variables": " ".join(ancillary),
    }
    if variable.dtype == "f4":
        attributes["_FillValue"] = np.full(1, np.nan, "f4")
    if variable.flags is None:
        return attributes | {"units": variable.units}
    members = {name.lower(): int(code) for name, code in variable.flags.__members__.items()}
    attributes["flag_masks" if issubclass(variable.flags, IntFlag) else "flag_values"] = np.array(
        list(members.values()), variable.dtype
    )
    return attributes | {"flag_meanings": " ".join(members)}


def dimension(file: h5py.File, name: str, size: int) -> h5py.Dataset:
    """For files written with h5py: a dimension without a coordinate, marked as netCDF marks it."""
    scale = file.create_dataset(name, (size,), ">f4", track_order=True)
    scale.make_scale(f"This is a netCDF dimension but not a netCDF variable.{size:10}")
    return scale


def write_netcdf(path: Path, attributes: Mapping[str, Any], variables: Mapping[str, Stored]) -> None:
    """Write a file whole. It is built in memory, so a full disk leaves nothing behind."""
    sizes: dict[str, int] = {}
    for dimensions, values, _ in variables.values():
        sizes |= zip(dimensions, values.shape, strict=True)
    history = f"Written by hsrl {software_version()}"
    memory = io.BytesIO()
    with h5netcdf.File(memory, "w", libver=HDF5_VERSIONS) as file:
        write_attributes(file, {"Conventions": "CF-1.8", "history": history, **attributes})
        file.dimensions = {name: None if name == "time" else size for name, size in sizes.items()}
        if "time" in sizes:
            file.resize_dimension("time", sizes["time"])
        for name, (dimensions, values, described) in variables.items():
            packing = {"compression": "gzip", "fletcher32": True} if dimensions else {}
            fill = np.nan if "_FillValue" in described else None
            variable = file.create_variable(name, dimensions, data=values, fillvalue=fill, **packing)
            write_attributes(variable, {key: described[key] for key in described if key != "_FillValue"})
    write_atomically(path, memory.getvalue())
