"""Writing a series of retrieved profiles, and saying what became of them."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import typer

from hsrl_processing.companion.formats.retrieval_file import Retrieval, write_retrieval
from hsrl_processing.companion.variables import RETRIEVAL_VARIABLES, RetrievalQuality
from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.skipped import counting_skipped

_SUSPECT_SHARE = 0.1
"""Noise alone makes far fewer of the retrieved bins negative than this."""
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


def sum_up_at_the_end(context: typer.Context, *, to_stderr: bool = False) -> None:
    """Count what is skipped from here on, and give the sum as the command's last line."""
    skipped = context.with_resource(counting_skipped())

    def sum_up() -> None:
        if summary := skipped.summary():
            typer.echo(summary, err=to_stderr)

    context.call_on_close(sum_up)


def recorded_options(context: typer.Context) -> str:
    options = {name: value for name, value in context.params.items() if name not in ("output", "overwrite")}
    return json.dumps(options, default=str, sort_keys=True)


def save(context: typer.Context, output: Path, retrieval: Retrieval) -> None:
    attributes = {"options": recorded_options(context), **retrieval.attributes}
    write_retrieval(output, replace(retrieval, attributes=attributes))
    typer.echo("\n".join(_summary(output, retrieval)))


def _summary(output: Path, retrieval: Retrieval) -> list[str]:
    range_m, values = retrieval.range_m, retrieval.values
    name = "backscatter" if "backscatter" in values else "range_corrected_signal"
    known = np.isfinite(values[name])
    reach = range_m[known.any(axis=0)]
    extent = f", from {reach[0]:.0f} to {reach[-1]:.0f} m" if reach.size else ""
    lines = [f"{output}: {name} in {known.any(axis=1).sum()} of {len(known)} profiles{extent}"]
    place = f"{retrieval.altitude_m:g} m above sea level, {retrieval.zenith_deg:.3g} degrees from the zenith"
    lines.append(f"  {retrieval.wavelength_nm:g} nm, {place}; air from {retrieval.attributes['atmosphere']}")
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
