"""The CF netCDF-4 structure of a product file, made from the table of variables."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import h5py
import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.flags import BlockQuality
from hsrl_processing.formats.cf import ALTITUDE, HDF5_VERSIONS, TIME, describe, dimension
from hsrl_processing.formats.hdf5 import identity, software_version, write_attributes
from hsrl_processing.physics.iodine import WAVELENGTH_NM
from hsrl_processing.product import Product
from hsrl_processing.settings.instrument import Site
from hsrl_processing.variables import MAX_LAYERS, VARIABLES

FORMAT_NAME = "hsrl_product"
FORMAT_VERSION = 1
PROVENANCE = {
    "configuration": "Science sections of the site file, as JSON",
    "calibration": "Constants and tables in force, as JSON",
    "atmosphere": "Sounding or standard atmosphere in force",
    "software_version": "Release of hsrl that made the product",
}
ROWS_PER_CHUNK = 256
"""Of variables that have no range. The others have one chunk to a block, so that it can be copied packed."""

_RANGE = {"long_name": "Distance from the lidar to the centre of the bin", "units": "m"}
_BLOCK_VARIABLES = {
    "zenith_angle": ("f8", {"long_name": "Angle of the beam from the vertical", "units": "degree"}),
    "block_id": (h5py.string_dtype(), {"long_name": "Identifier of the block, as published over MQTT"}),
    "provenance_index": ("i4", {"long_name": "Position along provenance of what the block was made with"}),
}
COORDINATES_ALONG_TIME = ("time", "time_bounds", "altitude", *_BLOCK_VARIABLES)


@dataclass(frozen=True, eq=False)
class Layout:
    """What all blocks of one file have in common."""

    site: Site
    range_m: Floats
    variables: tuple[str, ...]

    @classmethod
    def of(cls, site: Site, product: Product) -> Self:
        return cls(site, product.range_m, tuple(name for name in VARIABLES if name in product.values))

    def admits(self, other: "Layout", *, blank: bool = False) -> bool:
        """Whether a block of the `other` layout fits, whatever its variables.

        A block that holds no measurement fits any range grid.
        """
        position = ("name", "latitude", "longitude", "altitude_m")
        same_site = all(getattr(self.site, key) == getattr(other.site, key) for key in position)
        return same_site and (blank or np.array_equal(self.range_m, other.range_m))

    def with_variables_of(self, other: "Layout") -> Self:
        """Releases add variables, and the blocks of one day may come from two releases."""
        both = {*self.variables, *other.variables}
        return replace(self, variables=tuple(name for name in VARIABLES if name in both))


def is_blank(block_quality: Any) -> bool:
    return bool(int(block_quality) & (BlockQuality.NO_DATA | BlockQuality.PROCESSING_FAILED))


def empty_file(layout: Layout) -> bytes:
    """A file with its attributes, coordinates and variables, but no block yet. The last one is remembered."""
    return _empty_file(layout.site, np.asarray(layout.range_m, np.float64).tobytes(), layout.variables)


@lru_cache(maxsize=1)
def _empty_file(site: Site, range_m: bytes, variables: tuple[str, ...]) -> bytes:
    image = io.BytesIO()
    with h5py.File(image, "w", libver=HDF5_VERSIONS, track_order=True) as file:
        _define(file, Layout(site, np.frombuffer(range_m), variables))
    return image.getvalue()


def _define(file: h5py.File, layout: Layout) -> None:
    site = layout.site
    description = {
        "Conventions": "CF-1.8",
        "title": f"Aerosol and cloud profiles from the 532 nm high-spectral-resolution lidar at {site.name}",
        "source": "Ground-based iodine-filter high-spectral-resolution lidar",
        "history": f"Written by hsrl {software_version()}",
        "site": site.name,
    }
    write_attributes(file, description | identity(FORMAT_NAME, FORMAT_VERSION))
    _along_time(file, "time", "f8", TIME, ()).make_scale("time")
    _fixed(file, "range", layout.range_m, _RANGE).make_scale("range")
    numbers = np.arange(1, MAX_LAYERS + 1, dtype="i4")
    _fixed(file, "layer", numbers, {"long_name": "Layer, counted from the lowest"}).make_scale("layer")
    dimension(file, "bounds", 2)
    _fixed(file, "latitude", site.latitude, {"standard_name": "latitude", "units": "degrees_north"})
    _fixed(file, "longitude", site.longitude, {"standard_name": "longitude", "units": "degrees_east"})
    _fixed(file, "site_altitude", site.altitude_m, {"long_name": "Lidar above sea level", "units": "m"})
    _fixed(file, "wavelength", WAVELENGTH_NM / 1e9, {"standard_name": "radiation_wavelength", "units": "m"})
    altitude = {"long_name": "Centre of the bin above sea level", **ALTITUDE}
    _along_time(file, "time_bounds", "f8", {}, ("time", "bounds"))
    _along_time(file, "altitude", "f4", altitude, ("time", "range"))
    for name, (kind, attributes) in _BLOCK_VARIABLES.items():
        _along_time(file, name, kind, attributes, ("time",))
    for name in layout.variables:
        variable = VARIABLES[name]
        dimensions = ("time", variable.axis) if variable.axis else ("time",)
        _along_time(file, name, variable.dtype, _describe(name, layout), dimensions)


def record_provenance(file: h5py.File, entries: Sequence[tuple[str, ...]]) -> None:
    """One entry for each combination in the file. The global attributes repeat the first."""
    scale = dimension(file, "provenance", len(entries))
    for (name, meaning), texts in zip(PROVENANCE.items(), zip(*entries, strict=True), strict=True):
        dataset = _fixed(file, name, np.array(texts, h5py.string_dtype()), {"long_name": meaning})
        dataset.dims[0].attach_scale(scale)
        if name not in file.attrs:
            write_attributes(file, {name: texts[0]})
    if len(entries) > 1:
        note = "The global attributes describe the first block; provenance_index gives each block's own."
        write_attributes(file, {"comment": note})


def _describe(name: str, layout: Layout) -> dict[str, Any]:
    variable = VARIABLES[name]
    companions = (f"{name}_uncertainty", {"range": "quality", None: "block_quality"}.get(variable.axis))
    coordinates = "altitude latitude longitude" if variable.axis == "range" else "latitude longitude"
    return describe(variable, coordinates, (c for c in companions if c in layout.variables and c != name))


def _along_time(
    file: h5py.File, name: str, kind: Any, attributes: dict[str, Any], dimensions: tuple[str, ...]
) -> h5py.Dataset:
    scales = [file[axis] for axis in dimensions]
    widths = tuple(len(scale) for scale in scales[1:])
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True} if isinstance(kind, str) else {}
    dataset = file.create_dataset(
        name,
        (0, *widths),
        kind,
        maxshape=(None, *(width or None for width in widths)),
        chunks=(1 if "range" in dimensions else ROWS_PER_CHUNK, *(width or 1 for width in widths)),
        fillvalue=np.nan if "_FillValue" in attributes else None,
        track_order=True,
        **packing,
    )
    write_attributes(dataset, attributes)
    for axis, scale in enumerate(scales):
        dataset.dims[axis].attach_scale(scale)
    return dataset


def _fixed(file: h5py.File, name: str, values: Any, attributes: dict[str, Any]) -> h5py.Dataset:
    checksum = name == "range" and len(values) > 0
    dataset = file.create_dataset(name, data=values, fletcher32=checksum, track_order=True)
    write_attributes(dataset, attributes)
    return dataset
