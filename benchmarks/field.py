"""Errors in percent on random flawed lidars: python -m benchmarks.field [KIND...] [--seeds N...]

A star marks a figure that misses its target.
"""

import argparse
import tempfile

from tests.support.field import KINDS, LIVE_SETTLING_BLOCKS, TARGETS, draw, missed, score

HEADINGS = {
    "aerosol_backscatter": "bsc",
    "aerosol_extinction": "ext",
    "aerosol_lidar_ratio": "ratio",
    "aerosol_particle_depolarization": "depol",
    "ice_backscatter": "ice bsc",
    "ice_extinction": "ice ext",
    "ice_lidar_ratio": "ice rat",
    "ice_particle_depolarization": "ice dep",
    "aerosol_optical_depth": "AOD",
    "wrong_class": "class",
    "clean_air_typed": "clean",
    "water_not_water": "water",
    "cloud_misjudged": "cloud",
    "confidently_wrong": "3 sigma",
    "widest_sigma": "sigma",
}


def show(label, result, misses=()):
    cells = (f"{result[n]:7.1f}{'*' if n in misses else ' '}" if n in result else " " * 8 for n in HEADINGS)
    print(f"{label:26}" + "".join(cells), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"default: all of {', '.join(KINDS)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--blocks", type=int, default=45)
    parser.add_argument("--runs", nargs="+", choices=("ahead", "live"), default=("ahead", "live"))
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"unknown kind {', '.join(sorted(unknown))}; expected {', '.join(KINDS)}")
    if "live" in options.runs and options.blocks <= LIVE_SETTLING_BLOCKS:
        parser.error(f"a live run needs more than {LIVE_SETTLING_BLOCKS} blocks")
    print(" " * 26 + "".join(f"{heading:>7} " for heading in HEADINGS.values()))
    show("target, looking ahead", TARGETS)
    for name in options.kinds or KINDS:
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as folder:
                drawn = draw(name, seed, folder, options.blocks)
                for run in options.runs:
                    result = score(drawn, live=run == "live")
                    show(f"{name} {seed} {run}", result, missed(result, live=run == "live"))


if __name__ == "__main__":
    main()
