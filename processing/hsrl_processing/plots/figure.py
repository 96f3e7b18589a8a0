"""A figure from blank page to file, with no window and no global state left behind."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib import dates, style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.atomic import replacing
from hsrl_processing.plots.style import FAINT, INK

DPI = 170
"""A figure of ten inches is then about as wide as a screen."""

_STYLE: dict[str, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "axes.edgecolor": INK,
    "axes.labelcolor": INK,
    "axes.axisbelow": True,
    "text.color": INK,
    "xtick.color": INK,
    "ytick.color": INK,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "grid.color": "#e4e8ec",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}


@contextmanager
def drawing(output: Path, title: str, subtitle: str, size_in: tuple[float, float]) -> Iterator[Figure]:
    """The file appears, whole, if the body succeeds. Its suffix chooses the format."""
    kind = output.suffix.lower().removeprefix(".")
    if kind not in ("png", "pdf", "svg"):
        raise HsrlError(f"{output}: expected a name that ends in .png, .pdf or .svg")
    with style.context(["default", _STYLE]):
        figure = Figure(size_in, DPI)
        inch_x, inch_y = (1 / length for length in size_in)
        figure.set_layout_engine("constrained", rect=(0.05 * inch_x, 0, 1 - 0.1 * inch_x, 1 - 0.5 * inch_y))
        # Names of sites and files are shown as they are, whatever dollar signs they hold.
        figure.text(0.1 * inch_x, 1 - 0.24 * inch_y, title, size=11.5, weight="bold", parse_math=False)
        figure.text(0.1 * inch_x, 1 - 0.42 * inch_y, subtitle, size=8, color="#566573", parse_math=False)
        yield figure
        with replacing(output) as temporary:
            credit = {"Software" if kind == "png" else "Creator": f"hsrl {version('hsrl')}"}
            figure.savefig(temporary, format=kind, metadata=credit)


def time_axis(axes: Axes, start_s: float, stop_s: float, ticks: int = 13) -> None:
    """Times on it are in days since 1970."""
    mark_times(axes.xaxis, ticks)
    axes.set(xlim=(start_s / 86400, stop_s / 86400), xlabel="Time (UTC)")


def mark_times(axis: Axis, ticks: int) -> None:
    locator = dates.AutoDateLocator("UTC", minticks=3, maxticks=ticks)  # type: ignore[no-untyped-call]
    formatter = dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator,
        "UTC",
        formats=["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
        zero_formats=["", "%Y", "%d %b", "%H:%M\n%d %b", "%H:%M", "%H:%M"],
        show_offset=False,
    )
    axis.set_major_locator(locator)
    axis.set_major_formatter(formatter)


def say_missing(axes: Axes) -> None:
    axes.text(0.5, 0.5, "not measured", transform=axes.transAxes, ha="center", va="center", color=FAINT)
