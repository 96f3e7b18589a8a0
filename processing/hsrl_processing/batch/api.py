"""`hsrl process` as one Python call."""

import logging
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, overload

from hsrl_processing.batch.run import reprocess
from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.site_file import load_settings
from hsrl_processing.product import blank_values
from hsrl_processing.settings import StationSettings

if TYPE_CHECKING:
    import xarray

log = logging.getLogger("hsrl")

_SiteFile = str | Path | StationSettings
_Inputs = str | Path | Iterable[str | Path]


@overload
def process(
    site_file: _SiteFile, inputs: _Inputs, output: None = None, **options: Any
) -> "xarray.Dataset": ...
@overload
def process(site_file: _SiteFile, inputs: _Inputs, output: str | Path, **options: Any) -> list[Path]: ...
def process(  # type: ignore[misc]
    site_file: _SiteFile,
    inputs: _Inputs,
    output: str | Path | None = None,
    *,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
    live: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
) -> "xarray.Dataset | list[Path]":
    """Process raw files into products, exactly as `hsrl process` does.

    `site_file` is the path of a site file, or what `load_settings` made of one. `inputs` are files or
    folders. Without `output`, the products are returned as an xarray Dataset in memory. Otherwise they are
    written to that `.nc` file, or as daily files to that folder, and the paths written are returned. The
    other arguments are the command's options; a time without a zone is in UTC.

    `HsrlError` is raised if the site file is wrong or no block can be processed. A damaged file is skipped, a
    block that fails is flagged `processing_failed`, and both are logged as warnings.
    """
    settings = site_file if isinstance(site_file, StationSettings) else load_settings(site_file)
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | Path) else inputs)]
    first, last = _utc(start, "start"), _utc(end, "end")

    def write(target: str | Path) -> list[Path]:
        summary = reprocess(
            settings, paths, target, start=first, end=last, live=live, overwrite=overwrite, workers=workers
        )
        for cause, starts in summary.failures.items():
            log.warning(
                "%d of %d blocks failed, first at %s: %s", len(starts), summary.blocks, starts[0], cause
            )
        for sentence in summary.closing_advice():
            log.warning("%s", sentence)
        return summary.files

    if output is not None:
        return write(output)
    with TemporaryDirectory() as folder:
        return _load(write(Path(folder) / "products.nc"))


def _utc(time: str | datetime | None, name: str) -> datetime | None:
    if time is None:
        return None
    try:
        parsed = datetime.fromisoformat(time) if isinstance(time, str) else time
    except ValueError:
        raise HsrlError(f"{name}: {time!r} is not a time such as 2025-06-01 or 2025-06-01T12:00") from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def _load(files: Sequence[Path]) -> "xarray.Dataset":
    import xarray  # it takes a second to load, and nothing else needs it

    parts = [xarray.load_dataset(path, engine="h5netcdf") for path in files]
    if len(parts) == 1:
        return parts[0]
    log.warning("the range grid changes or a time occurs twice; the Dataset holds the bins and blocks of all")
    earlier = 0
    for part in parts:
        part["provenance_index"] += earlier
        earlier += part.sizes["provenance"]
    blocks = xarray.concat(
        [part.drop_dims("provenance") for part in parts],
        "time",
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="outer",
        fill_value={name: blank.flat[0] for name, blank in blank_values(1).items()},
    )
    texts = [name for name, variable in parts[0].items() if variable.dims == ("provenance",)]
    provenance = {
        name: ("provenance", [text for part in parts for text in part[name].values], parts[0][name].attrs)
        for name in texts
    }
    return blocks.assign(provenance).sortby("time")
