from .batch.api import process
from .calibration.stations import Stations
from .errors import ConfigError, FormatError, HsrlError, RetrievalError
from .flags import BlockQuality, FeatureClass, Quality
from .formats.licel import read_licel
from .formats.product.file import write_products
from .formats.product.series import ProductSeries, read_products
from .formats.raw_archive import read_raw
from .formats.site_file import load_settings
from .formats.sounding import read_sounding
from .formats.station_files import StationFiles
from .physics.atmosphere import molecular_air
from .pipeline import Pipeline, look_ahead
from .product import Product
from .profile import Block, Condition, Profile, Trace, into_blocks
from .station import Sounding, Station
from .variables import VARIABLES

__all__ = [
    "VARIABLES",
    "Block",
    "BlockQuality",
    "Condition",
    "ConfigError",
    "FeatureClass",
    "FormatError",
    "HsrlError",
    "Pipeline",
    "Product",
    "ProductSeries",
    "Profile",
    "Quality",
    "RetrievalError",
    "Sounding",
    "Station",
    "StationFiles",
    "Stations",
    "Trace",
    "into_blocks",
    "load_settings",
    "look_ahead",
    "molecular_air",
    "process",
    "read_licel",
    "read_products",
    "read_raw",
    "read_sounding",
    "write_products",
]
