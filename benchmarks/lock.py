"""The frequency lock over a simulated day, and its recovery from mode hops.

The real drivers talk to the emulators over sockets, in virtual time.
"""

import asyncio
import logging
import math
import tempfile
from pathlib import Path

import numpy as np

from hsrl_drivers.simulated.faults import Fault
from tests.support.transmitter import frequency_errors_mhz, running


async def hold(hours, ratio_noise):
    with tempfile.TemporaryDirectory() as folder:
        async with running(Path(folder)) as rig:
            for meter in rig.truth.meters:
                meter.noise = ratio_noise / math.sqrt(2)
            errors, flagged = await frequency_errors_mhz(rig, hours, room_swing_k=3)
    print(
        f"{hours:2} h, ratio noise {ratio_noise:.1%}: {np.sqrt(np.mean(errors**2)):.1f} MHz rms, "
        f"worst {np.abs(errors).max():.0f} MHz, {flagged} of {errors.size} frames flagged"
    )


async def recover(hops):
    with tempfile.TemporaryDirectory() as folder:
        async with running(Path(folder)) as rig:
            rig.time_the_meters()
            await rig.good_frame()
            seconds = []
            for _ in range(hops):
                rig.truth.seeder.inject(Fault.MODE_HOP)
                seconds.append(await rig.good_frame(1800))
                assert abs(rig.truth.frequency_ghz) < 0.1
    print(f"{hops} hops of 3 to 20 GHz: back after {np.median(seconds):.0f} s, at worst {max(seconds):.0f} s")


def main():
    logging.getLogger("hsrl").setLevel(logging.ERROR)
    asyncio.run(hold(24, 0.001))
    for ratio_noise in (0.002, 0.003, 0.005):
        asyncio.run(hold(4, ratio_noise))
    asyncio.run(recover(100))


if __name__ == "__main__":
    main()
