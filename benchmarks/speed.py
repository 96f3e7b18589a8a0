"""How fast hsrl is, against its targets. Run it on an idle machine.

python -m benchmarks.speed [PART...] [--small] [--folder DIR]
"""

import argparse
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.latency import live_latencies
from benchmarks.simulated_archive import repeat_day, simulate_archive
from hsrl_daemon.config import load_config
from hsrl_processing.batch.run import reprocess

HSRL = (sys.executable, "-m", "hsrl_daemon")
BLOCKS_A_DAY = 720


class Row(NamedTuple):
    what: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    def cells(self):
        measured = f"{self.value:.{0 if self.value >= 100 else 2}f} {self.unit}"
        if self.at_most is None and self.at_least is None:
            return self.what, measured, "", ""
        met = self.value <= self.at_most if self.at_most else self.value >= self.at_least
        target = f"<= {self.at_most:g}" if self.at_most else f">= {self.at_least:g}"
        return self.what, measured, f"{target} {self.unit}", "met" if met else "MISSED"


def note(text):
    """Progress, and each figure as it comes. The table follows at the end."""
    print(f"  {text}", file=sys.stderr)


def seconds_of(*command):
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def seconds_and_megabytes(*command):
    """On two cores. The memory is the peak of the resident sizes of all the command's processes, summed."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    process.cpu_affinity(process.cpu_affinity()[:2])
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, peak / 1e6


def race(folder, small):
    """The whole command, start-up included, against the published IIR method in plain NumPy."""
    scenes = Path(os.environ.get("HSRL_REFERENCE_DATA", "")) / "scenes"
    if not scenes.is_dir():
        note("left out; set HSRL_REFERENCE_DATA to the folder with the scenes")
        return
    scene = scenes / "cirrus"
    command = (*HSRL, "process", "-c", scene / "site.toml", "-o", folder / "cirrus.nc", "--overwrite")
    ours = statistics.median(seconds_of(*command, scene / "raw") for _ in range(1 if small else 5))
    yield Row("cirrus scene: hsrl process, median", ours, "s")
    if not small:
        note("running the baseline, about two minutes")
        baseline = seconds_of(sys.executable, scenes / "baseline.py", "iir", scene, folder / "baseline.nc")
        yield Row("cirrus scene: baseline.py iir", baseline, "s")
        yield Row("cirrus scene: speed-up", baseline / ours, "times", at_least=25)


def day(folder, small):
    yield from _days(folder, small, 1)


def ten_days(folder, small):
    yield from _days(folder, small, 10)


def _days(folder, small, days):
    blocks = 6 if small else BLOCKS_A_DAY
    note("making the raw archive")
    site_file = simulate_archive(folder / f"day_{blocks}", blocks)
    raw = [site_file.with_name("raw"), *(repeat_day(site_file, later) for later in range(1, days))]
    output = folder / "products"
    shutil.rmtree(output, ignore_errors=True)
    note("processing it")
    seconds, megabytes = seconds_and_megabytes(*HSRL, "process", "-c", site_file, "-o", output, *raw)
    what = f"{days * blocks} blocks, {days * blocks * 12} profiles of 4 x 4000 bins"
    yield Row(what, seconds, "s", at_most=60 * days)
    yield Row("  peak memory, all processes", megabytes, "MB", at_most=500)
    for name, folders in (("raw archive", raw), ("products", [output])):
        size = sum(path.stat().st_size for root in folders for path in root.rglob("*") if path.is_file())
        yield Row(f"  {name} on disk, a day", size / days / 1e6, "MB")


def scaling(folder, small):
    """Processor time of one worker without start-up, for blocks of one profile over the same 30 km."""

    def cost(blocks, bins):
        site_file = simulate_archive(folder / f"scaling_{blocks}_{bins}", blocks, bins, block_seconds=10)
        began = time.process_time()
        raw, output = site_file.with_name("raw"), folder / "scaling.nc"
        reprocess(load_config(site_file), [raw], output, overwrite=True, workers=1)
        return time.process_time() - began

    blocks, bins = (4, 1000) if small else (100, 4000)
    base = min(cost(blocks, bins) for _ in range(2))
    yield Row(f"{blocks} profiles of 4 x {bins} bins", base, "s")
    yield Row("  ten times the bins", cost(blocks, 10 * bins) / base, "times", at_most=12)
    yield Row("  ten times the profiles", cost(10 * blocks, bins) / base, "times", at_most=12)


def live(folder, small):
    if not shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin"):
        note("left out; install mosquitto")
        return
    note("a block closes every four seconds")
    latencies = live_latencies(Path(tempfile.mkdtemp(dir=folder)), 3 if small else 30)
    what = f"live block, closed to received: median of {len(latencies)}"
    yield Row(what, 1000 * statistics.median(latencies), "ms", at_most=250)
    yield Row("  worst", 1000 * max(latencies), "ms", at_most=1000)


PARTS = {part.__name__: part for part in (race, live, scaling, day, ten_days)}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all")
    parser.add_argument("--small", action="store_true", help="tiny inputs and no targets, to see it run")
    parser.add_argument("--folder", type=Path, help="keep the simulated input here for the next run (2 GB)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    table = Table("What", "Measured", "Target", "", box=box.MARKDOWN, caption=machine)
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        names, began = options.parts or PARTS, time.perf_counter()
        for number, name in enumerate(names, 1):
            minutes = (time.perf_counter() - began) / 60
            print(f"{name} (part {number} of {len(names)}, after {minutes:.1f} min)", file=sys.stderr)
            for row in PARTS[name](folder, options.small):
                note(": ".join(row.cells()[:2]))
                table.add_row(*row.cells()[: 2 if options.small else None])
    Console(width=110).print(table)


if __name__ == "__main__":
    main()
