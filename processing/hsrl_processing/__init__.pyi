from .batch.api import process
from .calibration.stations import Stations
from .errors import ConfigError, FormatError, HsrlError, RetrievalError
from .flags import BlockQuality, FeatureClass, Quality
from .formats.licel import read_licel, write_licel
from .formats.product.file import write_products
from .formats.product.series import ProductSeries, read_products
from .formats.raw_archive import read_raw
from .formats.site_file import load_settings
from .formats.sounding import read_sounding
from .formats.station_files import StationFiles
from .physics.atmosphere import molecular_air
from .physics.multiple_scattering import multiple_scattering_factor
from .pipeline import Pipeline, look_ahead
from .product import Product
from .profile import Block, Condition, Profile, Trace, into_blocks
from .science.extinction import iir_lidar_ratio, joint_lidar_ratio, standard_extinction
from .science.inversion import (
    classify_particles,
    depolarization_ratios,
    filter_transmission,
    hsrl_backscatter,
)
from .science.overlap import dual_fov_overlap, iterative_overlap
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
    "classify_particles",
    "depolarization_ratios",
    "dual_fov_overlap",
    "filter_transmission",
    "hsrl_backscatter",
    "iir_lidar_ratio",
    "into_blocks",
    "iterative_overlap",
    "joint_lidar_ratio",
    "load_settings",
    "look_ahead",
    "molecular_air",
    "multiple_scattering_factor",
    "process",
    "read_licel",
    "read_products",
    "read_raw",
    "read_sounding",
    "standard_extinction",
    "write_licel",
    "write_products",
]
