"""How the instrument is run."""

from pydantic import Field

from hsrl_processing.settings.base import Section


class Control(Section):
    enable_emission: bool = Field(False, description="Unless true, no laser is started, not even the seeder.")
    warm_up_limit_s: float = Field(3600, gt=0, description="After this the laser starts, warm or not.")
    lock_interval_s: float = Field(5, ge=0.5, le=30, description="Between two readings of the lock signal.")
    lock_tolerance_mhz: float = Field(150, ge=30, le=300, description="Further off the line is unlocked.")
    max_lock_ratio: float | None = Field(
        None, gt=0, description="With a lock signal but a hand-tuned seeder: a higher ratio is unlocked."
    )
    operator_wait_s: float = Field(1800, gt=0, description="How long a calibration waits for the operator.")
    confirm_s: float = Field(3, gt=0, description="Real seconds for the devices to confirm a profile.")
