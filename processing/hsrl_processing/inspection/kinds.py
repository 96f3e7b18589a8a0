"""Tells what a file is from its content, whatever its name."""

import re
from pathlib import Path

from hsrl_processing.companion.formats.aeronet import is_aeronet
from hsrl_processing.errors import FormatError
from hsrl_processing.formats import calibration_tables as calibration
from hsrl_processing.formats.foreign_netcdf import is_netcdf, open_netcdf
from hsrl_processing.formats.hdf5 import stored_format
from hsrl_processing.formats.raw import raw_format
from hsrl_processing.formats.sounding.arm import is_arm
from hsrl_processing.formats.sounding.files import MAX_IGRA_BYTES, ZIP_SIGNATURE, unzipped
from hsrl_processing.formats.sounding.gdas import is_gdas
from hsrl_processing.formats.sounding.igra import is_igra
from hsrl_processing.formats.sounding.model import is_model
from hsrl_processing.formats.sounding.plain import is_sounding_table
from hsrl_processing.formats.sounding.wyoming import is_wyoming_list
from hsrl_processing.formats.table import Table, read_table_start
from hsrl_processing.formats.text import HEAD_BYTES, decode, open_input

_SITE_SECTION = re.compile(r"(?im)^\s*(\[\s*(site|channels|calibration)\b|(site|channels)\.\w+.*=)")
_TABLE_MARKS: dict[str, tuple[str, ...]] = {
    "iodine_scan": calibration.FREQUENCY,
    "differential_overlap": (*calibration.DIFFERENTIAL_OVERLAP, calibration.NCAR_DIFFERENTIAL_CORRECTION),
    "overlap": (*calibration.OVERLAP, *calibration.OVERLAP_CORRECTION),
    "afterpulse": (*calibration.AFTERPULSE, calibration.NCAR_BASELINES["parallel"]),
}


def identify(path: Path) -> str:
    """The name of a raw format, `site`, or a kind that `summaries` lists.

    Raises FormatError, with the likeliest cause, for a file of no known kind.
    """
    if path.is_dir():
        return "folder"
    if raw := raw_format(path):
        return raw.name
    with open_input(path, MAX_IGRA_BYTES) as file:
        zipped = file.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
        file.seek(0)
        with unzipped(file, path) as content:
            head = content.read(HEAD_BYTES)
    text = decode(head)
    if text is not None and is_igra(text):
        return "sounding"
    if zipped:
        raise FormatError(path, "only IGRA soundings are read from a zip; unpack it")
    if is_netcdf(path):
        return _netcdf_kind(path)
    if text is None:
        raise FormatError(path, "not a supported file: binary data that are neither Licel, HDF5 nor netCDF")
    return _text_kind(path, text)


def _netcdf_kind(path: Path) -> str:
    if stored_format(path) == "hsrl_product":
        return "product"
    if stored_format(path) == "hsrl_retrieval":
        return "retrieval"
    with open_netcdf(path) as variables:
        if is_arm(variables) or is_model(variables):
            return "sounding"
        return "netcdf"


def _text_kind(path: Path, head: str) -> str:
    if head.lstrip().lower().startswith("filename:") and "number of gates" in head.lower():
        return "halo"
    if head.lstrip().startswith("{") and '"procedure"' in head:
        return "calibration"
    if _SITE_SECTION.search(head):
        return "site"
    if is_aeronet(head):
        return "aeronet"
    if is_gdas(head) or is_wyoming_list(head):
        return "sounding"
    return _table_kind(read_table_start(path))


def _table_kind(table: Table) -> str:
    if is_sounding_table(table):
        return "sounding"
    return next((kind for kind, names in _TABLE_MARKS.items() if table.find(*names)), "table")
