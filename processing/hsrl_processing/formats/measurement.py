"""The raw profiles of a calibration measurement that the site file names."""

from pathlib import Path

from hsrl_processing.errors import FormatError
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.notes import warn_once
from hsrl_processing.formats.raw import raw_format, read_profiles
from hsrl_processing.profile import Profile

MAX_PROFILES = 2000
"""They stay in memory. A folder with more is most likely the whole archive, named by mistake."""


def read_measurement(path: Path) -> tuple[Profile, ...]:
    """The profiles of a raw file, or of all those in a folder. Their times are not used.

    A damaged file in a folder is named and left out.
    """
    profiles: dict[str, Profile] = {}
    for file in find_files([path]):
        try:
            if file.named or raw_format(file.path):
                profiles |= {profile.id: profile for profile in read_profiles(file.path)}
        except FormatError as error:
            if file.named:
                raise
            warn_once(file.path, f"{error.cause}; it is left out")
        if len(profiles) > MAX_PROFILES:
            raise FormatError(path, f"more than the limit of {MAX_PROFILES} profiles")
    if not profiles:
        raise FormatError(path, "it holds no Licel or raw archive profile")
    return tuple(profiles.values())
