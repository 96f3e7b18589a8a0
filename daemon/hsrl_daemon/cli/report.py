"""`hsrl report`: the quality report."""

from pathlib import Path
from typing import Annotated

import typer

from hsrl_daemon.cli.options import SiteFile

app = typer.Typer(add_completion=False)


@app.command()
def report(
    config: SiteFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="An .html file.")],
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="FILE_OR_FOLDER",
            help="Raw files of a clear sky, of which the last half hour is used. Left out: the archive.",
        ),
    ] = None,
) -> None:
    """Write a quality report, with a picture and a verdict for each test of the instrument."""
    from hsrl_processing.formats.site_file import load_settings
    from hsrl_processing.report.page import write_report

    for check in write_report(load_settings(config), inputs or [], output):
        print(f"{check.title:18}{check.verdict:14}{check.finding}")
    print(f"Written to {output}")
