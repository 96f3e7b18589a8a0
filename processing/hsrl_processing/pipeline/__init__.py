"""From blocks to products, live or looking ahead. `steps.py` holds the path of one block."""

from hsrl_processing.pipeline.ahead import context, look_ahead
from hsrl_processing.pipeline.empty import empty_product
from hsrl_processing.pipeline.live import Pipeline

__all__ = ["Pipeline", "context", "empty_product", "look_ahead"]
