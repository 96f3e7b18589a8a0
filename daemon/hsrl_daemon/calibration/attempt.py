"""One run of a calibration procedure in the service, and how it takes its profiles."""

import asyncio
import math
from dataclasses import dataclass

from hsrl_daemon.config import SiteConfig
from hsrl_daemon.control.session import Session
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.errors import HsrlError, RetrievalError
from hsrl_processing.flags import flag_names
from hsrl_processing.profile import Condition, Profile
from hsrl_processing.signals import Signals

FILTER_IN_DOUBT = Condition.UNLOCKED | Condition.CELL_OFF_TEMPERATURE

_MOST_PASSED_OVER = 24


class UndatedError(HsrlError):
    """The clock cannot be trusted, so nothing can go into the history."""


@dataclass
class Attempt:
    config: SiteConfig
    session: Session
    findings: Findings
    _shots_per_profile: int = 0

    async def take(self, shots: int, without: Condition = Condition.NORMAL) -> list[Profile]:
        """Fresh profiles with at least this many shots in all. A few with a condition of `without` are
        passed over; if they keep coming, it fails.
        """
        profiles: list[Profile] = []
        passed_over = 0
        while (missing := shots - sum(profile.traces[0].shots for profile in profiles)) > 0:
            count = math.ceil(missing / self._shots_per_profile) if self._shots_per_profile else 1
            for profile in await self.session.profiles(count):
                self._shots_per_profile = profile.traces[0].shots
                if not self._shots_per_profile:
                    raise RetrievalError(f"dataset {profile.traces[0].id} holds no shots")
                if profile.condition & Condition.CLOCK_SUSPECT:
                    raise UndatedError("the clock is not to be trusted, so the result could not be dated")
                if not (amiss := profile.condition & without):
                    profiles.append(profile)
                    self.findings.note_voltages(profile)
                elif (passed_over := passed_over + 1) > _MOST_PASSED_OVER:
                    raise RetrievalError(
                        f"{passed_over} profiles were flagged {', '.join(flag_names(amiss))}"
                    )
        return profiles

    async def signals(self, shots: int, without: Condition = Condition.NORMAL) -> Signals:
        return await asyncio.to_thread(self.findings.signals, await self.take(shots, without))
