"""Pressure and temperature by height, from radiosondes and from weather models."""

from hsrl_processing.formats.sounding.catalogue import SoundingCatalogue, read_sounding
from hsrl_processing.formats.sounding.levels import Place

__all__ = ["Place", "SoundingCatalogue", "read_sounding"]
