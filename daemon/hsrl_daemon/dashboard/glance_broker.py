"""One look at a station through its broker, for `hsrl status`."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

import aiomqtt

from hsrl_daemon.dashboard.glance import Glance
from hsrl_daemon.dashboard.health import SILENCE_S, assess, unknown
from hsrl_daemon.dashboard.messages import parse_flat, site_and_kind, time_ms
from hsrl_daemon.events import Flat
from hsrl_daemon.mqtt.client import connect, topic
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_drivers.clock import Clock

_RETAINED_S = 0.7
"""The pause after which a broker is taken to have sent all that it retains."""


@dataclass
class _Heard:
    online: bool = True
    fresh: bool = False
    status: Flat = field(default_factory=dict)
    summary: Flat = field(default_factory=dict)

    def take(self, kind: str, message: aiomqtt.Message, clock: Clock) -> None:
        if kind == "availability":
            self.online = message.payload != b"offline"
        elif kind == "summary":
            self.summary = parse_flat(message.payload)
        else:
            self.status = parse_flat(message.payload)
            # A retained status may be of any age. Unless it bears the present time, wait for a live one.
            ahead_s = time_ms(self.status.get("time")) / 1000 - clock.now().timestamp()
            self.fresh = not message.retain or abs(ahead_s) < SILENCE_S


async def glance_at_broker(broker: Mqtt, site: str | None, clock: Clock, patience_s: float) -> Glance:
    heard: dict[str, _Heard] = {}
    try:
        async with connect(broker) as client:
            await client.subscribe(
                [(topic(site or "+", name), 0) for name in ("availability", "status", "summary")]
            )
            deadline = asyncio.get_running_loop().time() + patience_s
            await _listen(client, heard, clock, deadline)
    except aiomqtt.MqttError as error:
        return Glance(site, unknown(f"cannot reach the broker at {broker.host}: {error}"))
    if len(heard) > 1:
        return Glance(
            None, unknown(f"several stations report: choose with --site from {', '.join(sorted(heard))}")
        )
    if not heard:
        return Glance(
            site, unknown("the broker has nothing from " + ("this station" if site else "any station"))
        )
    site, last = heard.popitem()
    verdict = assess(last.status, 0 if last.fresh else patience_s, online=last.online, silence_s=0)
    return Glance(site, verdict, last.status, last.summary)


async def _listen(client: aiomqtt.Client, heard: dict[str, _Heard], clock: Clock, deadline: float) -> None:
    """Until the question is settled and the retained messages are in, or until the deadline."""
    with suppress(TimeoutError):
        async with asyncio.timeout_at(deadline) as limit:
            async for message in client.messages:
                site, kind = site_and_kind(message.topic.value)
                with suppress(ValueError):
                    heard.setdefault(site, _Heard()).take(kind, message, clock)
                settled = len(heard) > 1 or any(each.fresh or not each.online for each in heard.values())
                if settled and (message.retain or limit.when() == deadline):
                    limit.reschedule(min(deadline, asyncio.get_running_loop().time() + _RETAINED_S))
