"""The off-line measurement: tunes the seeder away from the iodine line, and records the sky."""

import asyncio

from hsrl_daemon.calibration.attempt import FILTER_IN_DOUBT, Attempt
from hsrl_processing.calibration.procedures.off_line import evaluate_off_line
from hsrl_processing.errors import RetrievalError

_OFFSET_GHZ = 5.5
"""Above line 1109 the next line is 12.5 GHz away, so here the air's whole spectrum passes."""
_SHOTS, _LOCKED_SHOTS = 3000, 100
_WORST_SHIFT_GHZ = 1.0
"""After a larger shift of the laser, the air's spectrum may have reached a line's flank."""


async def off_line(attempt: Attempt) -> str:
    locked = await attempt.take(_LOCKED_SHOTS, FILTER_IN_DOUBT)
    await attempt.session.detune(_OFFSET_GHZ)
    # The molecular channel now gets the particles' light too, which is several times its usual signal.
    with attempt.session.widest_range(attempt.config.channels.molecular.dataset):
        profiles = await attempt.take(_SHOTS)
    moved_ghz = await attempt.session.find_lock_point()
    if moved_ghz is not None and abs(moved_ghz) > _WORST_SHIFT_GHZ:
        raise RetrievalError(f"the laser drifted or hopped by {moved_ghz:.2g} GHz while it was off the line")
    return await asyncio.to_thread(evaluate_off_line, attempt.findings, profiles, locked)
