"""`make soak`: a simulated week under seeded random faults."""

import argparse
import asyncio
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from random import Random

from tests.soak import faults, ledger
from tests.soak.run import endure
from tests.soak.world import world

ENDS_THE_PROCESS = ("restart", "start_in_1970", "kill_without_broker", "hold_across_a_restart")


def schedule(made, random, days, kills, tally):
    """Every fault once among the kills. After that one process lives on, so that a leak would show."""
    names = list(faults.catalogue(made.bench))
    upcoming = names + ["kill"] * kills
    while tally.total() < len(names) + kills or made.clock.monotonic() < days * 86400:
        upcoming = upcoming or [name for name in names if name not in ENDS_THE_PROCESS]
        name = upcoming.pop(random.randrange(len(upcoming)))
        tally[name] += 1
        yield name


async def soak(folder, options):
    random, tally = Random(options.seed), Counter()
    async with world(folder, options.speed, options.bins, options.shots, options.seed) as made:
        names = schedule(made, random, options.days, options.kills, tally)
        await endure(made, random, names, lambda line: print(line, flush=True))
        days = made.clock.monotonic() / 86400
    figures = {
        "simulated days": round(days, 1),
        "kills": tally["kill"] + tally["kill_without_broker"],
        "faults in all, and kinds": f"{tally.total()}, {len(tally)}",
    }
    problems = {}
    for more_figures, more_problems in (ledger.audit(made), ledger.resources(made)):
        figures, problems = figures | more_figures, problems | more_problems
    for name, value in figures.items():
        print(f"{name:44}{value}")
    return problems


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {
        "days": 7.0,
        "kills": 50,
        "seed": 0,
        "speed": 300.0,
        "bins": 4000,
        "shots": 300,
    }.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default {default}")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="hsrl-soak-"))
    print(f"Working in {folder}, which is kept if the soak fails.")
    if problems := asyncio.run(soak(folder, options)):
        sys.exit("\n".join(f"FAILED {name}: {found}"[:600] for name, found in problems.items()))
    shutil.rmtree(folder)


main()
