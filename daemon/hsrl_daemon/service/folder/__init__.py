"""Profiles from a folder that other software writes, in place of our own digitizer driver."""
