from .config import load_config, parse_config
from .stations import Stations

__all__ = [
    "Stations",
    "load_config",
    "parse_config",
]
