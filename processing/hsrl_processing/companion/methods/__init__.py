"""The published methods, as functions on arrays. The Fernald solution is the one that the HSRL uses too."""

from hsrl_processing.retrieval.fernald import fernald

__all__ = ["fernald"]
