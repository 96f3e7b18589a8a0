from random import Random

import pytest

from tests.soak import ledger
from tests.soak.run import endure
from tests.soak.world import world

FAULTS = (
    *("kill", "disk_full", "digitizer dropped_link", "kill_without_broker", "clock_step", "broker_down"),
    *("rain", "hand close_shutter"),
)


@pytest.mark.timeout(900)  # it starts the service four times, which is slow on a busy computer
async def test_nothing_is_lost_under_kills_and_outages(tmp_path):
    async with world(tmp_path, speed=100, bins=1000, shots=600, seed=1) as made:
        await endure(made, Random(1), FAULTS)
    await made.follower.endure(Random(1))  # afterwards, since the bench costs time for as long as it runs
    figures, problems = ledger.audit(made)
    assert not problems
    assert not figures["profiles lost on the wire as a link broke"]
    assert figures["blocks received without a flag"] > len(FAULTS)
    assert figures["profiles taken from a watched folder"] >= 4
