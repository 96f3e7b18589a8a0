from .bench import Bench
from .clock import FastClock
from .flaws import Flaws
from .lidar import Lidar
from .sky import Layer, Scene

__all__ = [
    "Bench",
    "FastClock",
    "Flaws",
    "Layer",
    "Lidar",
    "Scene",
]
