"""The report as one HTML file that holds its pictures, so that it can be mailed or printed."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory

from hsrl_processing.errors import ConfigError, HsrlError
from hsrl_processing.formats.atomic import write_atomically
from hsrl_processing.formats.hdf5 import software_version
from hsrl_processing.report.checks import Check, Checks, latest_sky
from hsrl_processing.settings import StationSettings

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2733 }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: 6px 12px 6px 0; border-top: 1px solid #d5d9de }
th, .verdict { white-space: nowrap }
a { color: inherit }
section { break-inside: avoid; margin-top: 2rem }
img { width: 100% }
.verdict { font-weight: bold }
.pass { color: #007a59 } .fail { color: #c1272d } .not_measured { color: #566573 }
"""


def write_report(settings: StationSettings, inputs: Sequence[Path], output: Path) -> list[Check]:
    """`inputs` are raw files of the sky, or folders. Without any, the station's archive is used."""
    if output.suffix.lower() not in (".html", ".htm"):
        raise HsrlError(f"{output}: expected a name that ends in .html")
    archive = settings.storage.directory / "raw" if settings.storage else None
    if not inputs and not (archive and archive.is_dir()):
        raise ConfigError("name raw files of the sky, since storage.directory holds no archive")
    made = Checks(settings, latest_sky(inputs or filter(None, [archive]), settings.site.timezone))
    checks = made.all()
    write_atomically(output, "\n".join(_lines(settings, made.period, checks)).encode())
    return checks


def _lines(settings: StationSettings, period: str, checks: Sequence[Check]) -> Iterator[str]:
    site = settings.site
    title = escape(f"Lidar quality report: {site.name}")
    yield f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
    yield f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>'
    yield f"<p>532 nm high-spectral-resolution lidar at latitude {site.latitude:g}°,"
    yield f"longitude {site.longitude:g}°, {site.altitude_m:g} m above sea level."
    yield f"The profiles of the sky are from {period}."
    yield f"Written by hsrl {software_version()}.</p><table>"
    for number, check in enumerate(checks):
        yield f'<tr><th><a href="#test{number}">{check.title}</a><td>{_verdict(check)}<td>{_sentence(check)}'
    yield "</table>"
    for number, check in enumerate(checks):
        yield f'<section id="test{number}"><h2>{check.title}: {_verdict(check)}</h2><p>{_sentence(check)}</p>'
        if check.draw:
            with TemporaryDirectory() as folder:
                check.draw(picture := Path(folder) / "picture.png")
                data = b64encode(picture.read_bytes()).decode()
            yield f'<img alt="{check.title}" src="data:image/png;base64,{data}">'
        yield "</section>"
    yield "</html>\n"


def _verdict(check: Check) -> str:
    return f'<span class="verdict {check.verdict.name.lower()}">{check.verdict}</span>'


def _sentence(check: Check) -> str:
    """With a capital, unless it starts with a key of the site file."""
    text = check.finding
    return escape(text if "." in text.split()[0] else text[0].upper() + text[1:]) + "."
