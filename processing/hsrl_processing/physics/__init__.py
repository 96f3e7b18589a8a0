"""The physics that every retrieval rests on: the atmosphere, Rayleigh scattering and the iodine filter."""
