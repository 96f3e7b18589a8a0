"""The live pipeline, as the service runs it."""

from dataclasses import replace

from hsrl_processing.pipeline import steps
from hsrl_processing.pipeline.empty import outage_product
from hsrl_processing.pipeline.state import PipelineState
from hsrl_processing.pipeline.state_file import dump_state, load_state
from hsrl_processing.product import Product
from hsrl_processing.profile import Block
from hsrl_processing.retrieval.extinction.method import extinction_method
from hsrl_processing.settings.processing import Processing
from hsrl_processing.station import Station


class Pipeline:
    """Makes each block's product at once, from it and earlier blocks."""

    def __init__(self, processing: Processing, state: bytes | None = None) -> None:
        """Raises HsrlError if `state` is damaged or of a newer format."""
        self._settings = processing
        self._state = PipelineState() if state is None else load_state(state)

    def state(self) -> bytes:
        """All that a new pipeline needs to go on exactly as this one would."""
        return dump_state(self._state)

    def step(self, block: Block, station: Station) -> Product:
        """Neither an exception nor a block without profiles changes the state."""
        settings, state = self._settings, self._state
        corrected = steps.correct(block, station, state.sky)
        if not block.profiles:
            return outage_product(block, corrected.signals, state, station)
        state, inverted = steps.invert(replace(state, sky=corrected.sky), corrected, (), settings)
        number, reach = inverted.neighbour.number, extinction_method(settings).reach(settings).earlier
        neighbours = (
            *(other for other in state.neighbours if 0 < number - other.number <= reach),
            inverted.neighbour,
        )
        (solution,) = steps.solve([inverted], neighbours, settings)
        self._state, product = steps.finish(
            replace(state, neighbours=neighbours), inverted, solution, settings
        )
        return product
