"""Extinction and lidar ratio. `settings.processing.EXTINCTION_METHODS` names the module of each method."""
