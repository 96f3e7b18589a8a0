"""What the simulated station believes about its lidar, as the sections and tables of a site file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hsrl_drivers.simulated import air
from hsrl_drivers.simulated.air import Floats
from hsrl_drivers.simulated.flaws import Flaws
from hsrl_drivers.simulated.receiver import BEAM_DIVERGENCE, DETECTORS, MAIN_TELESCOPE, WIDE_TELESCOPE


def site_sections(
    folder: Path, flaws: Flaws, filter_transmission: Callable[[Floats], Floats], *, scan: bool, photon: bool
) -> dict[str, Any]:
    """Of the flaws, the station knows only the zero bin and that there is multiple scattering."""
    folder.mkdir(parents=True, exist_ok=True)
    folder = folder.absolute()
    channels: dict[str, dict[str, Any]] = {}
    for n, detector in enumerate(DETECTORS):
        counter = {"dataset": f"BC{n}", "dead_time_ns": detector.dead_time_ns}
        channels[detector.name] = counter if photon else {"dataset": f"BT{n}"}
        if flaws.zero_bin:
            channels[detector.name]["zero_bin"] = flaws.zero_bin
    parallel, perpendicular, molecular, _ = (
        each.efficiency * (1 if photon else each.mv_per_electron) for each in DETECTORS
    )
    sections = {
        "site": {
            "name": "demo",
            "latitude": air.LATITUDE,
            "longitude": air.LONGITUDE,
            "altitude_m": air.ALTITUDE_M,
        },
        "channels": channels,
        "calibration": {
            "perpendicular_gain": perpendicular / parallel,
            "molecular_gain": molecular / parallel,
            "molecular_depolarization": air.MOLECULAR_DEPOLARIZATION,
            **(_scan(folder, filter_transmission) if scan else _transmittances(filter_transmission)),
        },
        "atmosphere": {"sounding": _sounding(folder)},
    }
    if flaws.multiple_scattering:
        sections["optics"] = {
            "field_of_view_mrad": round(1000 * MAIN_TELESCOPE.field_of_view, 6),
            "wide_field_of_view_mrad": round(1000 * WIDE_TELESCOPE.field_of_view, 6),
            "divergence_mrad": round(1000 * BEAM_DIVERGENCE, 6),
        }
    return sections


def _scan(folder: Path, filter_transmission: Callable[[Floats], Floats]) -> dict[str, Any]:
    shift_ghz = np.linspace(-6, 6, 301)
    columns = {"frequency_ghz": shift_ghz, "transmission": filter_transmission(shift_ghz)}
    return {"iodine_scan": _write_table(folder / "iodine_scan.csv", **columns)}


def _transmittances(filter_transmission: Callable[[Floats], Floats]) -> dict[str, Any]:
    """The molecular one is right for the air at the ground, and too high for the colder air above."""
    shift_ghz = np.linspace(-5, 5, 201)
    (line,) = air.cabannes_lines(np.zeros(1), shift_ghz * 1e9)
    return {
        "molecular_transmittance": float(line @ filter_transmission(shift_ghz)),
        "aerosol_transmittance": float(filter_transmission(np.zeros(1))[0]),
    }


def _sounding(folder: Path) -> str:
    height_m = np.linspace(0, 32_000, 129)
    kelvin, pascal = air.temperature_and_pressure(height_m)
    return _write_table(
        folder / "sounding.csv",
        altitude_m=height_m + air.ALTITUDE_M,
        pressure_hpa=pascal / 100,
        temperature_c=kelvin - 273.15,
    )


def _write_table(path: Path, **columns: Floats) -> str:
    np.savetxt(path, np.column_stack([*columns.values()]), "%.7g", ",", header=",".join(columns), comments="")
    return str(path)
