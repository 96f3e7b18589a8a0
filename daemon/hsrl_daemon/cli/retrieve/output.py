"""Writing a series of retrieved profiles, and saying what became of them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import typer

from hsrl_processing.arrays import Floats
from hsrl_processing.companion.formats.retrieval_file import Retrieval, write_retrieval
from hsrl_processing.companion.inputs.series import Group
from hsrl_processing.companion.variables import RETRIEVAL_VARIABLES, RetrievalQuality, Values
from hsrl_processing.errors import HsrlError
from hsrl_processing.physics.atmosphere import STANDARD_ATMOSPHERE

_SUSPECT_SHARE = 0.1
_REPORTED = ("reference_base", "reference_top", "optical_depth", "conversion_factor", "angstrom_exponent")


def refuse_to_overwrite(outputs: Iterable[Path], overwrite: bool, context: typer.Context) -> None:
    """No output may be one of the command's inputs, even with --overwrite."""
    given = [value for name, value in context.params.items() if name != "output"]
    named = [
        Path(str(part)) for value in given for part in (value if isinstance(value, tuple | list) else [value])
    ]
    for output in filter(Path.exists, outputs):
        if any(path.resolve() in (output.resolve(), output.resolve().parent) for path in named):
            raise HsrlError(f"{output} is an input; choose another --output")
        if not overwrite:
            raise HsrlError(f"{output} exists; give --overwrite to replace it")


def recorded_options(context: typer.Context) -> str:
    options = {name: value for name, value in context.params.items() if name not in ("output", "overwrite")}
    return json.dumps(options, default=str, sort_keys=True)


def save(
    context: typer.Context,
    geometry: tuple[float, float, float],
    range_m: Floats,
    groups: Sequence[Group],
    profiles: Sequence[Values],
    attributes: Mapping[str, str | float] | None = None,
) -> None:
    """`geometry` is the wavelength, the lidar's altitude and the zenith angle."""
    values = {
        name: np.array(
            [p.get(name, np.full(range_m.shape if variable.axis else (), np.nan)) for p in profiles]
        )
        for name, variable in RETRIEVAL_VARIABLES.items()
        if any(name in profile for profile in profiles)
    }
    spans = [group.span_s for group in groups if group.span_s]
    start_s, stop_s = np.array(spans).T if spans else (None, None)
    sounding, output = context.params["sounding"], Path(context.params["output"])
    described = {
        "options": recorded_options(context),
        "atmosphere": Path(sounding).name if sounding else STANDARD_ATMOSPHERE,
        **(attributes or {}),
    }
    method = str(context.command.name)
    write_retrieval(output, Retrieval(method, *geometry, range_m, start_s, stop_s, values, described))
    typer.echo("\n".join(_summary(output, range_m, values)))


def _summary(output: Path, range_m: Floats, values: Mapping[str, Any]) -> list[str]:
    name = "backscatter" if "backscatter" in values else "range_corrected_signal"
    known = np.isfinite(values[name])
    reach = range_m[known.any(axis=0)]
    extent = f", from {reach[0]:.0f} to {reach[-1]:.0f} m" if reach.size else ""
    lines = [f"{output}: {name} in {known.any(axis=1).sum()} of {len(known)} profiles{extent}"]
    for key in _REPORTED:
        if np.isfinite(values.get(key, np.nan)).any():
            units = RETRIEVAL_VARIABLES[key].units.strip("1")
            lines.append(
                f"  {key}{' (median)' * (len(known) > 1)}: {np.nanmedian(values[key]):.5g} {units}".rstrip()
            )
    counts = {str(flag.name).lower(): np.count_nonzero(values["quality"] & flag) for flag in RetrievalQuality}
    if flagged := [f"{flag} {count}" for flag, count in counts.items() if count]:
        lines.append(f"  flagged bins of {known.size}: {', '.join(flagged)}")
    if counts["negative"] > _SUSPECT_SHARE * known.sum():
        lines.append("  much is negative: check the channels, --range-corrected, --reference and the overlap")
    return lines
