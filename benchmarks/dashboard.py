"""With a day of blocks in the archive: how soon the page shows it, and what a quicklook of it takes.

python -m benchmarks.dashboard
"""

import json
import os
import statistics
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import psutil

from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.weather import Weather
from hsrl_processing.formats.product.file import write_products
from hsrl_processing.formats.product.folder import daily_path
from tests.daemon.dashboard.browser import chromium, running
from tests.daemon.dashboard.station import SITE, blank

BLOCKS, BINS, LOADS = 720, 4000, 5
DAY = datetime(2025, 6, 1, tzinfo=UTC)

STAGES = {
    "seven pictures with their axes": f"#sky[data-blocks='{BLOCKS}'] #feature_class .axes .height",
    "all plots": "#overlap .ytick",
}

# Notes the end of the first frame in which each selector matches.
_WATCH = """
window.shown = Promise.all(%s.map(selector => new Promise(done => {
    const look = () => document.querySelector(selector)
        ? setTimeout(() => done(performance.now() / 1000))
        : requestAnimationFrame(look);
    requestAnimationFrame(look);
})));
"""


def day_of_products():
    """The simulated sky with noise in every bin, which is the worst case for drawing and compressing."""
    lidar, random = Lidar(Weather(0), bins=BINS), np.random.default_rng(0)
    for number in range(BLOCKS):
        made = blank(number, BINS, lidar.bin_width_m, start=DAY)
        truth = lidar.truth(made.time)
        for name in ("backscatter", "extinction", "lidar_ratio", "particle_depolarization", "overlap"):
            made.values[name][:] = getattr(truth, name) * random.normal(1, 0.03, BINS)
            made.values[f"{name}_uncertainty"][:] = 0.03 * getattr(truth, name)
        made.values["attenuated_backscatter"][:] = (
            1.5e-6 * truth.scattering_ratio * random.normal(1, 0.03, BINS)
        )
        made.values["volume_depolarization"][:] = random.normal(0.05, 0.01, BINS)
        made.values["feature_class"][:] = truth.feature_class
        made.values["aerosol_optical_depth"][...] = truth.aerosol_optical_depth
        yield made


def measure_page(folder):
    (Path(folder) / "state").mkdir(exist_ok=True)  # as in a station's data folder
    began = time.perf_counter()
    with running("dashboard", "--data-dir", folder, "--http-port", 0) as server:
        address = server.stdout.readline().strip()
        while _blocks_held(address) < BLOCKS:
            time.sleep(0.1)
        used_s = sum(psutil.Process(server.pid).cpu_times()[:2])
        print(f"server started and day loaded  {time.perf_counter() - began:5.1f} s, {used_s:.1f} s of CPU")
        with chromium() as browser:
            loads = [_load(browser, address) for _ in range(LOADS)]
        for name, seconds in zip(STAGES, zip(*loads, strict=True), strict=True):
            print(f"{name:30} {statistics.median(seconds):5.2f} s, worst of {LOADS} {max(seconds):.2f} s")
        print(f"server's memory                {psutil.Process(server.pid).memory_info().rss / 1e6:5.0f} MB")


def _blocks_held(address):
    with urlopen(f"{address}api/state") as answer:
        return (json.load(answer)["station"] or {"serial": 0})["serial"]


def _load(browser, address):
    """From the start of navigation, with an empty cache."""
    with browser.new_context(viewport={"width": 1600, "height": 1000}) as context:
        page = context.new_page()
        page.add_init_script(_WATCH % json.dumps(list(STAGES.values())))
        page.goto(address)
        return page.evaluate("shown")


def measure_quicklook(folder):
    before_s, peak = sum(os.times()[2:4]), 0
    with running("plot", folder / "products", "--output", folder / "day.png") as plot:
        while plot.poll() is None:
            peak = max(peak, psutil.Process(plot.pid).memory_info().rss)
            time.sleep(0.01)
    assert plot.returncode == 0
    used_s = sum(os.times()[2:4]) - before_s
    print(f"quicklook of the day           {used_s:5.1f} s of CPU, {peak / 1e6:.0f} MB")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_products(daily_path(folder / "products", SITE.name, DAY.date()), SITE, day_of_products())
        measure_page(folder)
        print(f"load average                   {psutil.getloadavg()[0]:5.1f} on {psutil.cpu_count()} cores")
        measure_quicklook(folder)


if __name__ == "__main__":
    main()
