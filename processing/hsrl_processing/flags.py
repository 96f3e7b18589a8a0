"""Feature classes and quality flags. Their values are stored in files: add new ones, never renumber."""

from enum import IntEnum, IntFlag


class FeatureClass(IntEnum):
    CLEAR = 0
    WATER_CLOUD = 1
    ICE_CLOUD = 2
    DUST = 3
    MARINE = 4
    URBAN_SMOKE = 5
    NO_SIGNAL = 6
    UNTYPED_AEROSOL = 7
    UNTYPED_CLOUD = 8


class Quality(IntFlag):
    """Why a bin's values are missing or need care."""

    CLIPPED = 1
    LOW_SIGNAL = 2
    ATTENUATED = 4
    INCOMPLETE_OVERLAP = 8
    ASSUMED_LIDAR_RATIO = 16
    NO_PARTICLES = 32
    NO_DEPOLARIZATION = 64
    EXTINCTION_UNSUPPORTED = 128
    BLOCK_UNUSABLE = 256
    DIVERGED = 512
    UNPHYSICAL = 1024


class BlockQuality(IntFlag):
    """What holds for a whole block."""

    NO_DATA = 1
    PARTIAL = 2
    UNLOCKED = 4
    CELL_OFF_TEMPERATURE = 8
    FILTER_LEAK = 16
    CALIBRATING = 32
    NOT_MEASURING = 64
    WEAK_SIGNAL = 128
    STANDARD_ATMOSPHERE = 256
    OLD_SOUNDING = 512
    CLOCK_SUSPECT = 1024
    ELASTIC_FALLBACK = 2048
    OVERLAP_UNKNOWN = 4096
    PROCESSING_FAILED = 8192
    UNCALIBRATED = 16384
    DEAD_CHANNEL = 32768
    CALIBRATION_SUSPECT = 65536
    HELD = 131072
    WRONG_ZERO_BIN = 262144


def flag_names(flags: IntFlag) -> list[str]:
    """The meanings of the bits that are set, as files and messages spell them."""
    return [str(flag.name).lower() for flag in flags]


class Departure(IntFlag):
    """Which estimates from the sky are far from what the site file says."""

    MOLECULAR_GAIN = 1
    FILTER_LEAKAGE = 2
    CROSS_TALK = 4
    MOLECULAR_DELAY = 8
    PERPENDICULAR_DELAY = 16
    WIDE_FOV_DELAY = 32
