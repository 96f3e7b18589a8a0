"""The Fernald core of the HSRL chain, within reach of this package's stub."""

from hsrl_processing.retrieval.fernald import fernald

__all__ = ["fernald"]
