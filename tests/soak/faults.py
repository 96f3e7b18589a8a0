"""What goes wrong. Each fault ends by itself; the service has to do the rest."""

import asyncio
import resource
import signal
from functools import partial

import h5py

from hsrl_drivers.simulated.bss import Button
from hsrl_drivers.simulated.faults import Fault


async def kill(world, random):
    """At a random moment after a frame: while it is journalled, or the block that it closes is finished."""
    licel = world.bench.licel
    async with world.no_frame_in_flight():
        licel.frames_left = 1
        await world.until(lambda: not licel.frames_left)
        world.excused.add(licel.delivered[-1].digest)
        await asyncio.sleep(random.choice([0.02, 0.4]) * random.random())
        await world.end(signal.SIGKILL)
        licel.drop_push_port()
    if random.random() < 0.3:
        await world.hsrl("safe-stop", "--after-service")
        assert not world.bench.transmitter.lamp_firing
    await world.start()


async def stop(world, _):
    async with world.no_frame_in_flight():
        assert await world.end(signal.SIGTERM) == 0
    assert not world.bench.transmitter.lamp_firing
    assert not any(world.bench.licel.rack.voltages.values())


async def restart(world, random):
    await stop(world, random)
    await world.start()


async def broker_down(world, random, meanwhile=None):
    world.broker.process.terminate()
    await asyncio.to_thread(world.broker.process.wait)
    await world.clock.sleep(random.uniform(300, 900))
    if meanwhile:
        await meanwhile(world, random)
        await asyncio.sleep(4)
    await asyncio.to_thread(world.broker.start)


async def broker_paused(world, random):
    world.broker.process.send_signal(signal.SIGSTOP)
    await asyncio.sleep(random.choice([2, 15]))
    world.broker.process.send_signal(signal.SIGCONT)


async def disk_full(world, random):
    """No file of the service may grow beyond a few bytes."""
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(world.process.pid, resource.RLIMIT_FSIZE, (100, unlimited))
    count = len(world.subscriber.summaries) + random.randint(3, 10)
    await world.until(lambda: len(world.subscriber.summaries) >= count)
    resource.prlimit(world.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    await world.until(lambda: "archive_failed" not in world.subscriber.status["alarms"])


async def clock_step(world, random):
    world.clock.step(random.choice([-1, 1]) * random.choice([30, 3600, 86400 * 400]))
    await world.clock.sleep(random.uniform(60, 300))
    world.clock.step(-world.clock.error_s)


async def start_in_1970(world, random):
    await stop(world, random)
    world.clock.step(60 - world.clock.now().timestamp())
    await world.start()
    await world.until(lambda: world.subscriber.summaries[-1]["time"].startswith("1970"))
    world.clock.step(-world.clock.error_s)


async def exception(world, _):
    (world.folder / "poison").touch()
    await world.until(lambda: not (world.folder / "poison").exists())


async def reader(world, _):
    """Someone holds today's file open while it is refreshed."""
    with h5py.File(max((world.folder / "data" / "products").glob("*.nc"))) as file:
        await world.clock.sleep(3600)
        assert file["backscatter"][-1].size


async def _stays_dark(world, random, meanwhile=None):
    """Not one pulse leaves, for some blocks."""
    laser = world.bench.transmitter.laser
    await world.until(lambda: not laser.emitting)
    laser.advance()
    shots = laser.emitted_shots
    await world.clock.sleep(random.uniform(240, 600))
    if meanwhile:
        await meanwhile(world, random)
        await world.until(lambda: world.subscriber.status["state"] in ("held", "fault"))
    laser.advance()
    assert laser.emitted_shots == shots, "light left during a hold or after a stop by hand"


async def rain(world, random, report="1"):
    """The sensor reports rain, or with no `report` falls silent."""
    world.rain = report
    await _stays_dark(world, random)
    await world.until(lambda: "held" in world.subscriber.summaries[-1]["flags"])
    assert report or "input_silent" in world.subscriber.status["alarms"]
    world.rain = "0"


async def hold_across_a_restart(world, random):
    await world.hsrl("command", "hold", "visitors")
    await _stays_dark(world, random, meanwhile=_restart_unheard)
    await world.hsrl("command", "release", "visitors")


async def _restart_unheard(world, random):
    """The subscriber must not take the last word of the old process for the new one's."""
    await stop(world, random)
    await world.start()
    world.subscriber.status = {"state": "", "alarms": ""}


async def by_hand(button, world, random):
    """A person stops the laser at its panel. Only a person undoes that."""
    world.bench.transmitter.laser.press(button)
    await _stays_dark(world, random)
    await world.until(lambda: world.subscriber.status["state"] == "fault")
    await world.hsrl("command", "clear-fault")


async def watched_folder(world, random):
    await world.follower.endure(random)


async def device(name, fault, world, random):
    if name == "digitizer" and fault is not Fault.SILENCE:
        async with world.no_frame_in_flight():
            world.bench.inject(name, fault)
    else:
        world.bench.inject(name, fault)
    await world.clock.sleep(random.uniform(120, 900))
    if fault is Fault.INTERLOCK:
        await world.until(lambda: world.subscriber.status["state"] == "fault")
        assert not world.bench.transmitter.emitting
    world.bench.clear(name, fault)
    if fault is Fault.INTERLOCK:
        await world.hsrl("command", "clear-fault")


def catalogue(bench):
    """Every fault but the kill, by name."""
    plain = (restart, broker_down, broker_paused, disk_full, clock_step, start_in_1970, exception, reader)
    return {
        **{fault.__name__: fault for fault in plain},
        "kill_without_broker": partial(broker_down, meanwhile=kill),
        **{fault.__name__: fault for fault in (rain, hold_across_a_restart, watched_folder)},
        "silent_input": partial(rain, report=None),
        **{f"hand {button.name.lower()}": partial(by_hand, button) for button in Button},
        **{
            f"{name} {fault}": partial(device, name, fault)
            for name, emulator in bench.emulators.items()
            for fault in sorted(emulator.supported)
        },
    }
