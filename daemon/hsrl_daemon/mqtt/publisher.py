"""The station's side of MQTT. Nothing that feeds it ever waits for the broker."""

import asyncio
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from hsrl_daemon.control.commands import CommandHandler
from hsrl_daemon.events import Event, Events
from hsrl_daemon.mqtt import payloads
from hsrl_daemon.mqtt.client import connect, publish_timeout_s, read_password, tls_context, topic
from hsrl_daemon.mqtt.home_assistant import discovery_messages
from hsrl_daemon.mqtt.outbox import Outbox, Parcel
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_daemon.mqtt.size_limit import SizeLimit
from hsrl_processing.errors import ConfigError
from hsrl_processing.product import Product
from hsrl_processing.settings.instrument import Site

_BACKOFF_REAL_S = (0.25, 10.0)


@dataclass
class Publisher:
    """Blocks wait on disk. Events, replies and housekeeping wait in memory; of the rest only the latest."""

    settings: Mqtt
    site: Site
    outbox: Outbox
    events: Events
    commands: CommandHandler

    def __post_init__(self) -> None:
        read_password(self.settings)
        tls_context(self.settings)
        self._waiting: dict[str, deque[bytes]] = {
            "reply": deque(maxlen=100),
            "status": deque(maxlen=1),
            "event": deque(maxlen=1000),
            "housekeeping": deque(maxlen=360),
            "signals": deque(maxlen=1),
        }
        self._size_limit = SizeLimit(self.events)
        self._work = asyncio.Event()
        self._drained = asyncio.Event()
        self._backoff_s = _BACKOFF_REAL_S[0]
        self.events.listen(self._send_event)

    def send(self, name: str, payload: Mapping[str, Any]) -> None:
        self._waiting[name].append(payloads.encode(payload))
        self._wake()

    async def queue_block(self, product: Product) -> None:
        def put() -> int:
            profile = b""
            if self.settings.profile:
                profile = payloads.encode(
                    payloads.profile(product, self.site.altitude_m, self.settings.profile_step)
                )
            return self.outbox.put(Parcel(payloads.encode(payloads.summary(product)), profile))

        if await asyncio.to_thread(put):
            message = "the oldest unsent blocks are dropped; the archive has them"
            self.events.alarm("queue_overflow", message, "warning")
        self._wake()

    async def drained(self) -> None:
        """Wait until the broker has acknowledged all that was sent or queued."""
        await self._drained.wait()

    async def run(self) -> None:
        """However this ends, the connection is dropped and the broker says `offline` for us."""
        will = aiomqtt.Will(self._topic("availability"), "offline", qos=1, retain=True)
        while True:
            try:
                # Only MQTT 5 tells a subscriber that a live message was published as retained.
                async with connect(
                    self.settings,
                    identifier=f"hsrl-{self.site.name}",
                    will=will,
                    mqtt5=self.settings.commands,
                ) as client:
                    await self._serve(client)
            except (aiomqtt.MqttError, ConfigError) as error:
                self.events.alarm("broker_offline", f"{self.settings.host}: {error}", "warning")
                self._size_limit.connection_lost()
            await asyncio.sleep(self._backoff_s)
            self._backoff_s = min(2 * self._backoff_s, _BACKOFF_REAL_S[1])

    async def _serve(self, client: aiomqtt.Client) -> None:
        """No TaskGroup: before Python 3.13 one whose child fails leaves its parent marked as cancelling."""
        tasks = [asyncio.create_task(job(client)) for job in (self._answer_commands, self._keep_sending)]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            ended.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _greet(self, client: aiomqtt.Client) -> None:
        if self.settings.commands:
            await client.subscribe(
                self._topic("command"), options=SubscribeOptions(1, retainAsPublished=True)
            )
        for name in self.commands.input_topics:
            await client.subscribe(name, qos=1)
        await self._publish(client, self._topic("availability"), b"online", retain=True)
        if self.settings.home_assistant:
            for name, text in discovery_messages(self.site.name):
                await self._publish(client, name, text.encode(), retain=True)

    async def _answer_commands(self, client: aiomqtt.Client) -> None:
        """Also what notices a lost connection while there is nothing to send.

        Each command is a task of its own, so that a slow one delays no order to stop and no input.
        """
        answers: list[asyncio.Task[None]] = []
        try:
            async for message in client.messages:
                for answer in [each for each in answers if each.done()]:
                    answers.remove(answer)
                    answer.result()
                if message.topic.value in self.commands.input_topics:
                    self.commands.hear(message.topic.value, message.payload, retained=message.retain)
                else:
                    answers.append(asyncio.create_task(self._answer(message)))
                    await asyncio.sleep(0)  # a stop is in force before anything else can happen
        finally:
            for answer in answers:
                answer.cancel()
            await asyncio.gather(*answers, return_exceptions=True)

    async def _answer(self, message: aiomqtt.Message) -> None:
        max_age_s = self.settings.command_max_age_s
        reply = await self.commands.answer(
            message.payload, source="mqtt", max_age_s=max_age_s, retained=message.retain
        )
        self.send("reply", reply)

    async def _keep_sending(self, client: aiomqtt.Client) -> None:
        await self._greet(client)
        while True:
            self._work.clear()
            for name, waiting in self._waiting.items():
                for _ in range(len(waiting)):
                    payload = waiting[0]
                    await self._offer(client, name, payload, retain=name == "status")
                    if waiting[0] is payload:  # unless a newer one has pushed it out meanwhile
                        waiting.popleft()
            if len(self.outbox):
                await self._send_block(client)
            # Not on connecting: a broker may let us in, and hang up at each block that it finds too large.
            self._backoff_s = _BACKOFF_REAL_S[0]
            self.events.clear("broker_offline")
            if not (len(self.outbox) or self._work.is_set()):
                self.events.clear("queue_overflow")
                self._drained.set()
                await self._work.wait()

    async def _send_block(self, client: aiomqtt.Client) -> None:
        number, parcel = await asyncio.to_thread(self.outbox.first)
        if parcel:
            if parcel.profile and self.settings.profile:
                await self._offer(client, "profile", parcel.profile, retain=True)
            await self._publish(client, self._topic("summary"), parcel.summary, retain=True)
        else:
            self.events.loss("queue_damaged", "an unsent block was unreadable; the archive has it")
        await asyncio.to_thread(self.outbox.remove, number)

    async def _offer(self, client: aiomqtt.Client, name: str, payload: bytes, *, retain: bool) -> None:
        """Publish, unless the broker keeps hanging up on this topic's messages."""
        if not self._size_limit.skips(name):
            with self._size_limit.sending(name, len(payload)):
                await self._publish(client, self._topic(name), payload, retain=retain)

    async def _publish(self, client: aiomqtt.Client, name: str, payload: bytes, *, retain: bool) -> None:
        await client.publish(name, payload, qos=1, retain=retain, timeout=publish_timeout_s(payload))
        # On Python 3.11, aiomqtt loses a cancellation that arrives together with the acknowledgement.
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError

    def _send_event(self, event: Event) -> None:
        self.send("event", payloads.event(event))

    def _wake(self) -> None:
        self._drained.clear()
        self._work.set()

    def _topic(self, name: str) -> str:
        return topic(self.site.name, name)
