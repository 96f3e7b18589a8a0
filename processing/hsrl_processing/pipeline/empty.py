"""Products of blocks that could not be retrieved."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.flags import BlockQuality
from hsrl_processing.pipeline.state import PipelineState
from hsrl_processing.preprocessing.block import prepare
from hsrl_processing.product import Product, Provenance, blank_values
from hsrl_processing.profile import Block, Condition
from hsrl_processing.signals import Signals
from hsrl_processing.station import Station


def empty_product(block: Block, station: Station, flags: BlockQuality) -> Product:
    """A product with everything missing, and `flags` to say why. It never raises."""
    provenance = Provenance(station.settings.model_dump_json(), "{}", "")
    range_m, zenith_deg = np.empty(0), station.settings.site.zenith_deg or 0.0
    # The very fault that spoilt the block may be in its grid or its station, so take what can be had.
    for profiles in ((), tuple(replace(p, condition=Condition.NOT_MEASURING) for p in block.profiles[:1])):
        with suppress(Exception):
            signals = prepare(replace(block, profiles=profiles), station).shortened(
                station.settings.processing.max_range_m
            )
            provenance, range_m, zenith_deg = signals.provenance, signals.range_m, signals.grid.zenith_deg
    if not block.well_dated:
        flags |= BlockQuality.CLOCK_SUSPECT
    product = blank_product(block.id, block, range_m, zenith_deg, provenance, flags)
    product.values["profiles_excluded"][...] = min(len(block.profiles), np.iinfo(np.int16).max)
    return product


def outage_product(block: Block, signals: Signals, state: PipelineState, station: Station) -> Product:
    """On the grid of the last block with data, so that a day's file stays of one piece."""
    grid = state.grid or signals.shortened(station.settings.processing.max_range_m).grid
    return blank_product(
        signals.block_id, block, grid.range_m, grid.zenith_deg, signals.provenance, signals.block_quality
    )


def blank_product(
    block_id: str,
    block: Block,
    range_m: Floats,
    zenith_deg: float,
    provenance: Provenance,
    flags: BlockQuality,
) -> Product:
    values = blank_values(range_m.size)
    values["block_quality"][...] = flags
    return Product(block_id, block.centre, block.seconds, range_m, zenith_deg, values, provenance)
