"""The files that a command is given."""

from collections.abc import Iterable
from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.skipped import skip_file

_SOUGHT_BELOW = (".nc", ".nc4", ".cdf", ".h5", ".hpl")


def input_files(paths: Iterable[Path]) -> list[Path]:
    """Each file once, with a folder standing for the files in it, and the netCDF and Halo files below it.

    Licel files are not sought in subfolders, where the dark measurements usually lie.
    """
    files = []
    for path in paths:
        found = find_files([path], on_error=skip_file)
        inside = [f.path for f in found if not f.subfolders or f.path.suffix.lower() in _SOUGHT_BELOW]
        if not inside:
            raise FormatError(path, "the folder holds no file of its own")
        files += inside
    return list({file.resolve(): file for file in files}.values())
