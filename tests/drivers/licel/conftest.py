import asyncio
from contextlib import AsyncExitStack, aclosing
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from hsrl_drivers.licel.driver import LicelDigitizer
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_drivers.simulated.licel.controller import LicelController
from hsrl_drivers.simulated.licel.ports import serve_licel
from hsrl_drivers.simulated.licel.rack import Rack
from hsrl_drivers.simulated.lidar import Beam, Lidar
from hsrl_drivers.simulated.sky import Layer, Scene

NIGHT = datetime(2025, 6, 1, 16, tzinfo=UTC)


class HandLaser:
    """A clock and a laser that move only when the test says so. The sockets are real."""

    speed = 1000.0
    repetition_hz = 10.0
    frequency_ghz = 0.0
    emitting = True
    filter_transmission = staticmethod(Beam().filter_transmission)

    def __init__(self):
        self.seconds = self.lamp_shots = self.emitted_shots = 0.0

    def laser_transmission(self):
        return 1e-4

    def fire(self, shots):
        self.seconds += shots / self.repetition_hz
        self.lamp_shots = self.emitted_shots = self.lamp_shots + shots

    def monotonic(self):
        return self.seconds

    def now(self):
        return datetime.fromtimestamp(NIGHT.timestamp() + self.seconds, UTC)

    async def sleep(self, seconds):
        await asyncio.sleep(seconds / self.speed)


@pytest.fixture
async def rig():
    """Starts an emulator, and builds the driver for it. Keywords are keys of `[digitizer]`."""
    async with AsyncExitStack() as stack:

        async def start(adc_bits=(16, 12), cold_fire=False, layers=(), connect=True, width_m=7.5, **keys):
            laser = HandLaser()
            lidar = Lidar(Scene([Layer("marine", 0, 900, 3e-6), *layers]), bins=400)
            lidar.bin_width_m = width_m
            controller = LicelController(Rack(laser, laser, lidar, adc_bits), cold_fire=cold_fire)
            port = await stack.enter_async_context(serve_licel(controller))
            recorders = [
                {"address": 0, "photon": True, "pmt": 0, "voltage_v": 800},
                {"address": 1, "range_mv": 100, "pmt": 1, "voltage_v": 780},
            ]
            defaults = {"bins": 400, "max_voltage_v": 900, "recorders": recorders, "timeout_s": 20}
            settings = LicelSettings(host="127.0.0.1", port=port, **defaults | keys)
            driver = LicelDigitizer(settings, laser)
            stack.push_async_callback(driver.close)
            heard, respond = [], controller.respond
            controller.respond = lambda request: heard.append(request) or respond(request)
            if connect:
                await driver.connect()

            async def summing():
                """The frames, and the task that waits for the first of them."""
                frames = await stack.enter_async_context(aclosing(driver.frames()))
                heard.clear()
                first = asyncio.ensure_future(anext(frames))
                stack.push_async_callback(_finish, first)
                await started(first)
                return frames, first

            async def started(frame):
                """Wait until the recorders sum, or the task that waits for a frame has ended."""
                while not (
                    frame.done() or "MSTART" in heard or (controller.push_port and controller.rack.push)
                ):
                    await asyncio.sleep(0.001)

            async def shoot(frame):
                """Fire until the task has its frame, one shot each time that a polling driver has looked."""
                frame = asyncio.ensure_future(frame)
                while not frame.done():
                    if controller.rack.push or heard[-2:] == ["STAT?"] * 2:
                        heard.append("(shot)")
                        laser.fire(1)
                        controller.advance()
                    await asyncio.sleep(0.001)
                return frame.result()

            return SimpleNamespace(
                laser=laser,
                lidar=lidar,
                controller=controller,
                rack=controller.rack,
                driver=driver,
                settings=settings,
                heard=heard,
                summing=summing,
                shoot=shoot,
            )

        yield start


async def _finish(task):
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
