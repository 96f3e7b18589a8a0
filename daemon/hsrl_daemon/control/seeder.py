"""Keeps the seeder running, TEC before diode, and tunes it inside its limits."""

from hsrl_daemon.control.settings import Control
from hsrl_daemon.control.supervisor import Context, DeviceSupervisor
from hsrl_drivers.device import DeviceError
from hsrl_drivers.seeder import Seeder, SeederStatus

SETTLED_GHZ = 0.03

_WARM_K, _SAME_SETPOINT_K = 0.05, 0.002
_RAMP_STEPS, _RAMP_STEP_S = 10, 0.5
_SETTLE_POLL_S, _SETTLE_LIMIT_S, _SETTLE_READINGS = 2.0, 180.0, 10


class SeederSupervisor(DeviceSupervisor):
    def __init__(self, seeder: Seeder, context: Context, control: Control, *, locks: bool) -> None:
        super().__init__("seeder", seeder, context)
        self.settings = seeder.settings
        self.dither_ghz = self.settings.dither_ma * self.settings.tuning_ghz_per_ma
        self.home_c = self.settings.temperature_c
        """The best guess of where line 1109 is."""
        self.setpoint_c = self.home_c
        self._seeder = seeder
        self._may_emit = control.enable_emission
        self._restarts = control.restart_after_power_loss
        self._may_start = False
        self._locks = locks
        self._was_on = self._taken_over = False
        self._readings = dict.fromkeys(("seeder_temperature_c", "seeder_current_ma"))

    def allow_start(self, allowed: bool) -> None:
        """Whether a diode that is off may be switched on. One that is on stays on, and so stays warm."""
        if allowed != self._may_start:
            self._may_start = allowed
            self._change_course("the seeder")

    def clamp(self, celsius: float) -> float:
        return min(max(celsius, self.settings.min_temperature_c), self.settings.max_temperature_c)

    def shifted(self, celsius: float, ghz: float) -> float:
        """The temperature at which the frequency is higher by `ghz`."""
        return celsius + ghz / self.settings.tuning_ghz_per_k

    async def tune(self, celsius: float) -> None:
        self.setpoint_c = self.clamp(celsius)
        await self._seeder.set_temperature(self.setpoint_c)

    async def settle(self, celsius: float, within_ghz: float) -> None:
        """Tune, and wait until the temperature has followed."""
        await self.tune(celsius)
        clock = self._context.clock
        deadline, readings = clock.monotonic() + _SETTLE_LIMIT_S, 0
        while clock.monotonic() < deadline or readings < _SETTLE_READINGS:
            measured = await self.temperature_c()
            if abs((measured - self.setpoint_c) * self.settings.tuning_ghz_per_k) <= within_ghz:
                return
            readings += 1
            await clock.sleep(_SETTLE_POLL_S)
        raise DeviceError(
            f"the seeder stays at {measured:.4f} C, not at its setpoint {self.setpoint_c:.4f} C"
        )

    async def temperature_c(self) -> float:
        return await self._seeder.temperature_c()

    async def dither(self, *, raised: bool) -> None:
        await self._seeder.set_current(self.settings.current_ma + raised * self.settings.dither_ma)

    async def _prepare(self) -> None:
        await self._seeder.prepare()

    async def _read_and_correct(self) -> str:
        asked_c = self.setpoint_c
        status = await self._read()
        if status.diode_on and not (status.tec_on and self._may_emit):
            self._was_on = False
            await self._seeder.switch_diode(on=False)
        if status.interlock or status.fault:
            return f"the seeder: {status.interlock or status.fault}"
        if not status.tec_on:
            await self.tune(self.home_c)
            await self._seeder.start_tec()
            return "the seeder's temperature"
        if not self._may_emit:
            return ""
        if not status.diode_on:
            return await self._start_diode(status)
        if not status.lasing:
            return "the seeder's switch-on delay"
        if abs(status.current_ma - self.settings.current_ma) > 2 * self.settings.dither_ma:
            self.good.cut()
            await self._ramp(status.current_ma)
        if not self._locks and abs(status.setpoint_c - asked_c) > _SAME_SETPOINT_K:
            self.good.cut()  # with a lock, its signal tells and its steering corrects
            await self.settle(self.setpoint_c, SETTLED_GHZ)
        return ""

    async def _read(self) -> SeederStatus:
        status = await self._seeder.status()
        self._readings = {
            "seeder_temperature_c": status.temperature_c,
            "seeder_current_ma": status.current_ma,
        }
        self._report_fault(status.fault)
        self.interlock = status.interlock
        if status.interlock:
            self._context.latch_fault(f"seeder: {status.interlock}")
        elif self._was_on and not status.diode_on:
            self._judge_stop(status)
        self._was_on = status.diode_on
        if not self._taken_over:
            await self._take_over(status)
        return status

    def _judge_stop(self, status: SeederStatus) -> None:
        """The diode went off without an order. After a failure that the controller names, it is restarted."""
        if self._failures and not status.tec_on:
            if not self._restarts:
                self._context.latch_fault("seeder: it lost power, or was switched off at the mains")
        elif not status.fault:
            self._context.latch_fault("seeder: switched off by its panel, or by a protection that has reset")

    async def _take_over(self, status: SeederStatus) -> None:
        """A seeder that is found running was most likely left on the line."""
        if self._locks and status.lasing:
            self.home_c = self.clamp(status.setpoint_c)
        await self.tune(self.home_c)
        self._taken_over = True

    async def _start_diode(self, status: SeederStatus) -> str:
        if status.temperature_c is None or abs(status.temperature_c - status.setpoint_c) > _WARM_K:
            return "the seeder's temperature"
        if not self._may_start:
            return ""
        await self._unless_overruled(self._switch_on())
        return "the seeder's switch-on delay"

    async def _switch_on(self) -> None:
        await self._seeder.set_current(0)
        await self._seeder.switch_diode(on=True)
        self._was_on = True

    async def _ramp(self, from_ma: float) -> None:
        for step in range(1, _RAMP_STEPS + 1):
            milliamperes = from_ma + (self.settings.current_ma - from_ma) * step / _RAMP_STEPS
            await self._seeder.set_current(min(milliamperes, self.settings.max_current_ma))
            await self._context.clock.sleep(_RAMP_STEP_S)
