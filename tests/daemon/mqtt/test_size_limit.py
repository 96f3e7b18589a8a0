"""Large messages, on a real broker that limits their size."""

import asyncio
import json
from contextlib import asynccontextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from hsrl_daemon.config import parse_config
from hsrl_daemon.events import Events
from hsrl_daemon.mqtt import payloads, publisher
from hsrl_daemon.mqtt.broker import embedded_broker
from hsrl_daemon.mqtt.client import parse_broker
from hsrl_daemon.mqtt.outbox import Outbox
from hsrl_daemon.service.broker_check import check_broker
from hsrl_drivers.clock import SystemClock
from hsrl_processing.formats.toml import read_toml
from hsrl_processing.variables import VARIABLES
from tests.support import made_up
from tests.support.broker import Mosquitto
from tests.support.paths import ROOT
from tests.support.service import anonymous, subscriber, until

LIMITS = ["max_packet_size", "message_size_limit"]
BINS = 400


def product(number):
    """With no value missing, and with numbers as small as the real ones."""
    floats = [name for name, about in VARIABLES.items() if (about.axis, about.dtype) == ("range", "f4")]
    values = np.random.default_rng(number).uniform(0, 1e-5, (len(floats), BINS))
    return made_up.product(made_up.block(number), BINS, **dict(zip(floats, values, strict=True)))


def site(folder, mqtt):
    return parse_config(
        read_toml(ROOT / "config" / "files-only.toml")
        | {"site": made_up.SITE.model_dump() | {"name": "a"}, "mqtt": mqtt},
        folder,
    )


@asynccontextmanager
async def publishing(folder, mqtt):
    config, no_commands = site(folder, mqtt), SimpleNamespace(input_topics=())
    outbox = Outbox(folder / "outbox", 1e9)
    sender = publisher.Publisher(config.mqtt, config.site, outbox, Events(SystemClock()), no_commands)
    task = asyncio.create_task(sender.run())
    try:
        async with asyncio.timeout(30):
            yield sender
    finally:
        task.cancel()
        await asyncio.wait([task])


@pytest.mark.parametrize("mqtt5", [False, True])
@pytest.mark.parametrize("limit", LIMITS)
async def test_summaries_pass_a_broker_that_refuses_the_large_messages(tmp_path, monkeypatch, limit, mqtt5):
    monkeypatch.setattr(publisher, "_BACKOFF_REAL_S", (0.01, 0.01))
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limit} 10000") as broker:
        mqtt = anonymous(broker, commands=mqtt5)
        async with subscriber(mqtt) as listener, publishing(tmp_path, mqtt) as sender:
            sender.send("signals", {"traces": "x" * 20000})
            for number in range(3):
                await sender.queue_block(product(number))
            await until(lambda: len(listener.heard["a/summary"]) >= 3)
            await sender.drained()
            assert [summary["id"] for summary in listener.heard["a/summary"]] == [
                product(n).block_id for n in range(3)
            ]
            assert not listener.heard["a/profile"]
            if limit == "max_packet_size":  # the other limit drops a message without hanging up
                assert list(sender.events.alarms) == ["message_too_large"]


async def test_profiles_resume_when_the_broker_returns_with_a_higher_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(publisher, "_BACKOFF_REAL_S", (0.01, 0.01))
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 10000") as broker:
        async with publishing(tmp_path, anonymous(broker)) as sender:
            await sender.queue_block(product(0))
            await sender.drained()
            assert "message_too_large" in sender.events.alarms
            broker.stop()
            await until(lambda: "broker_offline" in sender.events.alarms)
            broker.config.write_text(broker.config.read_text().replace("size 10000", "size 10000000"))
            broker.start()
            await sender.queue_block(product(1))
            await sender.drained()
            assert not sender.events.alarms


@pytest.mark.parametrize("keys", [{"profile": False}, {"profile_step": 8}])
async def test_profiles_can_be_thinned_or_turned_off(tmp_path, mosquitto, keys):
    mqtt = anonymous(mosquitto, **keys)
    async with subscriber(mqtt) as listener, publishing(tmp_path, mqtt) as sender:
        await sender.queue_block(whole := product(0))
        await until(lambda: listener.heard["a/summary"])
    if "profile" in keys:
        assert not listener.heard["a/profile"]
        return
    [thinned], full = listener.heard["a/profile"], json.loads(payloads.encode(payloads.profile(whole, 0.0)))
    for name in ("range", "backscatter", "quality"):
        assert thinned[name] == full[name][::8]
    assert thinned["layer_class"] == full["layer_class"]


def test_the_size_of_a_profile_is_foreseen():
    size = len(payloads.encode(payloads.profile(product(0), 0.0)))
    assert size <= payloads.profile_bytes(BINS) <= 1.25 * size


@pytest.mark.parametrize("limit", LIMITS)
async def test_check_sends_a_message_of_real_size(tmp_path, limit):
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limit} 131072") as broker:
        refused, thinned, without = [
            await check_broker(site(tmp_path, anonymous(broker, **keys)), SystemClock())
            for keys in ({}, {"profile_step": 8}, {"profile": False})
        ]
    assert (refused.ok, thinned.ok, without.ok) == (False, True, True)
    assert "mqtt.profile_step" in refused.message


async def test_check_passes_a_broker_that_lacks_mqtt_5(tmp_path):
    async with embedded_broker() as address:
        keys = parse_broker(address).model_dump(include={"host", "port"})
        assert (await check_broker(site(tmp_path, keys), SystemClock())).ok
