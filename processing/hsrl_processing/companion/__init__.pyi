from .measured import Measured
from .methods import fernald
from .methods.doppler import backscatter_from_visibility, convert_backscatter, visibility_extinction
from .methods.lidar_ratio import defining_lidar_ratio, iterative_lidar_ratio
from .methods.photometer import Quantity, compare_with_photometer, fit_optical_depth
from .methods.raman import raman_backscatter
from .methods.spectra import corrected_power, doppler_peaks, heterodyne_efficiency

__all__ = [
    "Measured",
    "Quantity",
    "backscatter_from_visibility",
    "compare_with_photometer",
    "convert_backscatter",
    "corrected_power",
    "defining_lidar_ratio",
    "doppler_peaks",
    "fernald",
    "fit_optical_depth",
    "heterodyne_efficiency",
    "iterative_lidar_ratio",
    "raman_backscatter",
    "visibility_extinction",
]
