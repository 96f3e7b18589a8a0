"""Writes a profile in the form of Licel file that the most readers accept."""

import re
import unicodedata
from datetime import UTC, datetime, timedelta
from pathlib import Path

from hsrl_processing.formats.licel.header import MODES, UTC_MARK
from hsrl_processing.profile import Profile, Trace
from hsrl_processing.settings.instrument import Site


def licel_name(profile: Profile) -> str:
    """Licel's `hYYMDDhh.mmssff`: the stop time in UTC, with the month in hexadecimal.

    A flagged profile starts with `x` instead, so that users of other software can leave it out.
    """
    stop = profile.stop.astimezone(UTC)
    prefix = "x" if profile.condition else "h"
    return f"{prefix}{stop:%y}{stop.month:X}{stop:%d%H.%M%S}{stop.microsecond // 10_000:02d}"


def write_licel(path: str | Path, profile: Profile, site: Site) -> None:
    """Write one record, with its times in UTC. Raises FileExistsError rather than overwrite."""
    path, data = Path(path), encode_licel(profile, site)
    with path.open("xb") as file:
        try:
            file.write(data)
            file.flush()
        except BaseException:
            path.unlink()
            raise


def encode_licel(profile: Profile, site: Site) -> bytes:
    # The format has no place for the condition or the zone. Other readers pass over the first line's rest.
    condition = f" condition={int(profile.condition)}" if profile.condition else ""
    zone = UTC_MARK if site.timezone != "UTC" else ""
    lines = [
        licel_name(profile) + condition + zone,
        _location(profile, site),
        _lasers(profile),
        *map(_descriptor, profile.traces),
    ]
    header = "".join(f" {line:<77}\r\n" for line in lines) + "\r\n"
    blocks = (trace.sums.astype("<u4").tobytes() + b"\r\n" for trace in profile.traces)
    return header.encode("ascii") + b"".join(blocks)


def _location(profile: Profile, site: Site) -> str:
    name = re.sub(r"\W", "", unicodedata.normalize("NFKD", site.name), flags=re.ASCII)[:8] or "hsrl"
    position = f"{round(site.altitude_m):04d} {site.longitude:011.6f} {site.latitude:011.6f}"
    return (
        f"{name:<8} {_time(profile.start)} {_time(profile.stop)} {position} {profile.zenith_deg:04.1f} 00.0"
    )


def _time(time: datetime) -> str:
    return f"{(time + timedelta(seconds=0.5)).astimezone(UTC):%d/%m/%Y %H:%M:%S}"


def _lasers(profile: Profile) -> str:
    seconds = (profile.stop - profile.start).total_seconds()
    fields = []
    for laser in (1, 2, 3):
        shots = max((trace.shots for trace in profile.traces if trace.laser == laser), default=0)
        fields.append(f"{shots:07d} {round(shots / seconds) if seconds > 0 else 0:04d}")
    return f"{fields[0]} {fields[1]} {len(profile.traces):02d} {fields[2]} 0000000 0000"


def _descriptor(trace: Trace) -> str:
    level = f"{trace.input_range_mv / 1000:.3f}" if trace.mode == "analog" else f"{trace.discriminator:.4f}"
    width = re.sub(r"(\.\d\d\d*?)0*$", r"\1", f"{trace.bin_width_m:.6f}")
    return (
        f"1 {MODES.index(trace.mode)} {trace.laser} {len(trace.sums):05d} 1 {round(trace.pmt_voltage_v):04d} "
        f"{width} {round(trace.wavelength_nm):05d}.{trace.polarization} 0 0 00 000 "
        f"{trace.adc_bits:02d} {trace.shots:06d} {level} {trace.id}"
    )
