"""Regenerate the table in docs/accuracy.md: HSRL_REFERENCE_DATA=FOLDER python -m benchmarks.accuracy"""

import os
import re
import sys
from pathlib import Path

from tests.support.reference import SCENES, score_scene
from tests.support.skies import SKIES, figures, observe

PAGE = Path(__file__).parents[1] / "docs" / "accuracy.md"
BLOCKS, SEED = 30, 7
COLUMNS = {
    "backscatter_error": "Backscatter",
    "extinction_error": "Extinction",
    "lidar_ratio_error": "Lidar ratio",
    "particle_depolarization_error": "Depolarization",
    "overlap_error": "Overlap",
    "aerosol_optical_depth_error": "Optical depth",
    "wrong_class": "Wrong class",
    "clear_air_not_clear": "Clear air missed",
}


def row(sky, run, result):
    errors = [f"{result[name]:.2f}" if name in result else "" for name in COLUMNS]
    within = " / ".join(f"{value:.0f}" for name, value in result.items() if name.endswith("_sigma"))
    line = "| " + " | ".join([sky, run, *errors, within]) + " |"
    print(line, flush=True)
    return line


def rows(reference_data):
    yield "| " + " | ".join(["Sky", "Run", *COLUMNS.values(), "Within one sigma"]) + " |"
    yield "|---|---|" + "--:|" * (len(COLUMNS) + 1)
    for name in SCENES:
        yield row(name, "joint", score_scene(reference_data, name))
        yield row(name, "joint, live", score_scene(reference_data, name, live=True))
        for method in ("iir", "standard"):
            yield row(name, method, score_scene(reference_data, name, extinction_method=method))
    yield row("city", "no wide channel", score_scene(reference_data, "city", without=["wide_fov"]))
    for name, layers in SKIES.items():
        sky = observe(layers, BLOCKS, seed=SEED, dark=False)
        yield row(name, "joint", figures(sky.run(), sky.truths))
        yield row(name, "joint, live", figures(sky.run(live=True), sky.truths))


def main():
    folder = os.environ.get("HSRL_REFERENCE_DATA")
    if not folder or not (Path(folder) / "scenes").is_dir():
        sys.exit("set HSRL_REFERENCE_DATA to the folder with the reference data and scenes")
    table = "\n".join(rows(Path(folder).resolve())) + "\n"
    PAGE.write_text(re.sub(r"^\| Sky .*\n(\|.*\n)*", lambda _: table, PAGE.read_text(), flags=re.MULTILINE))


if __name__ == "__main__":
    main()
