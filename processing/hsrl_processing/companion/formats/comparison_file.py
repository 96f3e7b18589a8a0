"""The CF netCDF-4 file of `hsrl compare`: the matched pairs, with their statistics as attributes."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from hsrl_processing.companion.methods.photometer import Comparison
from hsrl_processing.formats.cf import TIME, Stored, write_netcdf
from hsrl_processing.formats.hdf5 import identity

FORMAT_NAME = "hsrl_comparison"
FORMAT_VERSION = 1


def write_comparisons(path: Path, comparisons: Iterable[Comparison], attributes: Mapping[str, str]) -> None:
    variables: dict[str, Stored] = {}
    for comparison in comparisons:
        quantity, pairs = comparison.quantity, comparison.pairs
        name, along = quantity.name, (f"{quantity.name}_pair",)
        time = {key: TIME[key] for key in ("standard_name", "units", "calendar")}
        shared = {"coordinates": f"{name}_time"}
        measured = shared | {"units": "1", "wavelengths_nm": np.array(quantity.wavelengths_nm)}
        statistics = asdict(comparison.agreement) | {"n": np.int32(comparison.agreement.n)}
        flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "kept rejected"}
        variables |= {
            f"{name}_time": (along, pairs.time_s, time | {"long_name": "Time of the photometer's reading"}),
            f"{name}_photometer": (
                along,
                pairs.photometer,
                measured | {"long_name": f"Photometer's {quantity}"},
            ),
            f"{name}_lidar": (
                along,
                pairs.lidar,
                measured | statistics | {"long_name": f"Lidar's {quantity}"},
            ),
            f"{name}_outlier": (
                along,
                comparison.rejected.astype(np.int8),
                shared | flags | {"long_name": "Grubbs' test"},
            ),
        }
    described = {"title": "Lidar against sun photometer", **attributes}
    write_netcdf(path, described | identity(FORMAT_NAME, FORMAT_VERSION), variables)
