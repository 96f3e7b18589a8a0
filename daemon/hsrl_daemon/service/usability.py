"""Raises an alarm when the station runs but its products cannot be used."""

from collections import deque

import numpy as np

from hsrl_daemon.events import Events
from hsrl_processing.flags import BlockQuality
from hsrl_processing.product import Product
from hsrl_processing.profile import Block

_BLOCKS_IN_A_ROW = 3
"""One or two may be spoilt by a mode hop or a restart, which the service mends by itself."""

_MOST_BLOCKS_WAITING = 1000
"""Between their closing and their product. The production's memory holds fewer."""

_FAULTS = {
    BlockQuality.PROCESSING_FAILED: "the retrieval fails; the alarm processing_failed or the log says why",
    BlockQuality.DEAD_CHANNEL: "one channel is dark; check its PMT, its cable, and its dataset in [channels]",
    BlockQuality.NO_DATA: "no profile with laser light arrives; check the laser, trigger and recorders",
    BlockQuality.UNLOCKED: "the laser is not locked to the iodine line",
    BlockQuality.CELL_OFF_TEMPERATURE: "the iodine cell is off its temperature",
    BlockQuality.FILTER_LEAK: (
        "particle light seems to pass the iodine filter; check that the laser is on the line, that the cell"
        " is warm, and calibration.molecular_gain"
    ),
}
"""Flags that no weather excuses, with their likely causes. The first that a block has is named."""

_UNLESS_CLOUDY = {
    BlockQuality.WEAK_SIGNAL: "there is hardly any return; check the window, the alignment and the laser",
    BlockQuality.UNCALIBRATED: (
        "the molecular channel has no calibration; check calibration.molecular_gain or"
        " calibration.clear_air_range_m"
    ),
}
"""Fog or a low cloud gives these too."""

_UNEXPLAINED = "no backscatter could be retrieved; look at the raw signals"


class Usability:
    """A block that weather, a hold or a calibration spoilt neither counts nor ends the count."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._unusable = 0
        self._cause = ""
        self._excused: deque[str] = deque(maxlen=_MOST_BLOCKS_WAITING)

    def excuse(self, block: Block) -> None:
        """The instrument was not meant to measure when the block closed, as in standby or at its start."""
        self._excused.append(block.id)

    def judge(self, product: Product) -> None:
        if _is_usable(product):
            self._unusable = 0
            self._events.clear("products_unusable")
        elif product.block_id not in self._excused and (cause := _likely_cause(product)):
            self._unusable += 1
            if self._unusable >= _BLOCKS_IN_A_ROW:
                self._events.alarm(
                    "products_unusable",
                    f"{self._unusable} blocks in a row are not usable ({cause})",
                    again=cause != self._cause,
                )
                self._cause = cause


def _is_usable(product: Product) -> bool:
    """In clear air the particle backscatter is zero within its noise, and so it is not missing."""
    measured = bool(np.isfinite(product.values["backscatter"]).any())
    return measured and BlockQuality.DEAD_CHANNEL not in product.block_quality


def _likely_cause(product: Product) -> str | None:
    """None if the instrument is not to blame."""
    flags = product.block_quality
    if flags & (BlockQuality.HELD | BlockQuality.CALIBRATING):
        return None
    bases = [product.values[name] for name in ("cloud_base_altitude", "elastic_cloud_base_altitude")]
    cloudy = np.isfinite(bases).any()
    for flag, cause in (_FAULTS if cloudy else _FAULTS | _UNLESS_CLOUDY).items():
        if flag in flags:
            return f"{str(flag.name).lower()}: {cause}"
    return None if cloudy else _UNEXPLAINED
