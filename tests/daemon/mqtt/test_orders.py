"""Over a real broker, a slow command holds up neither an order to stop nor an outside input."""

import asyncio
import json
from contextlib import suppress

from hsrl_daemon.control.commands import CommandHandler
from hsrl_daemon.events import Events
from hsrl_daemon.mqtt.outbox import Outbox
from hsrl_daemon.mqtt.publisher import Publisher
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_drivers.clock import SystemClock
from hsrl_processing.settings.instrument import Site
from tests.support.service import anonymous, subscriber, until


class SlowInstrument:
    input_topics = frozenset({"roof/aircraft"})

    def __init__(self):
        self.done, self.ramped = [], asyncio.Event()

    async def command(self, name, arguments):
        if name == "adjust":
            await self.ramped.wait()
        self.done.append(name)
        return ""

    def hear(self, topic, text, *, retained):
        self.done.append(topic)


async def test_a_stop_overtakes_a_slow_command_and_cancels_those_behind_it(tmp_path, mosquitto):
    clock, instrument = SystemClock(), SlowInstrument()
    events = Events(clock)
    publisher = Publisher(
        Mqtt(**anonymous(mosquitto, commands=True, command_max_age_s=3600)),
        Site(name="a", latitude=0, longitude=0, altitude_m=0),
        Outbox(tmp_path / "outbox", 1e6),
        events,
        CommandHandler(instrument, clock, events),
    )
    async with subscriber(anonymous(mosquitto)) as operator:
        running = asyncio.create_task(publisher.run())
        try:
            await until(lambda: operator.heard["a/availability"])
            for name in ("adjust", "measure", "standby"):
                request = {"id": name, "time": clock.now().isoformat(), "command": name}
                await operator.client.publish("hsrl/a/command", json.dumps(request), qos=1)
            await operator.client.publish("roof/aircraft", "1", qos=1)
            await until(lambda: len(instrument.done) == 2)
            instrument.ramped.set()
            await until(lambda: len(operator.heard["a/reply"]) == 3)
        finally:
            running.cancel()
            with suppress(asyncio.CancelledError):
                await running
    assert instrument.done == ["standby", "roof/aircraft", "adjust"]
    assert [reply["id"] for reply in operator.heard["a/reply"] if not reply["ok"]] == ["measure"]
