"""Whether the broker lets the station in, and takes what the station will publish."""

import aiomqtt

from hsrl_daemon.config import SiteConfig
from hsrl_daemon.devices import Finding
from hsrl_daemon.events import Event
from hsrl_daemon.mqtt import payloads
from hsrl_daemon.mqtt.client import connect, delivers, topic
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_daemon.mqtt.size_limit import ADVICE
from hsrl_drivers.clock import Clock
from hsrl_drivers.licel.settings import LicelSettings
from hsrl_processing.errors import HsrlError

_USUAL_BINS, _USUAL_BIN_WIDTH_M, _USUAL_DATASETS = 4000, 7.5, 4
"""Taken for a digitizer whose settings do not say."""
_SIGNALS_BYTES_PER_DATASET = 8000


async def check_broker(config: SiteConfig, clock: Clock) -> Finding:
    mqtt = config.mqtt
    if mqtt is None:
        return Finding("broker", True, "no [mqtt] section, so nothing is published")
    try:
        async with connect(mqtt, mqtt5=mqtt.commands):
            pass
    except aiomqtt.MqttCodeError as error:
        advice = "Check mqtt.username, mqtt.password_file and the broker's accounts. Commands need MQTT 5."
        return Finding("broker", False, f"{mqtt.host} refuses us: {error}. {advice}")
    except aiomqtt.MqttError as error:
        advice = "Check that it runs, and mqtt.host, mqtt.port, mqtt.tls and the certificates."
        return Finding("broker", False, f"{mqtt.host}: {error}. {advice}")
    except HsrlError as error:
        return Finding("broker", False, str(error))

    event = payloads.encode(
        payloads.event(Event(clock.now(), "command", "check", "info", "hsrl check was run"))
    )
    events = topic(config.site.name, "event")
    probes = {events: event}
    if mqtt.signals:
        probes[topic(config.site.name, "signals")] = b"{}"
    for name, payload in probes.items():
        if not await delivers(mqtt, name, payload):
            advice = "Its ACL must let mqtt.username write the topics of site.name."
            return Finding("broker", False, f"{mqtt.host} drops what we publish on {name}. {advice}")
    message = f"{mqtt.host} accepts us{' over TLS' * mqtt.tls}"
    if sizes := _sizes(config, mqtt):
        largest = max(sizes, key=sizes.__getitem__)
        size = f"{sizes[largest] / 1000:.0f} kB"
        # Padded with blanks, the event is still valid JSON, and no subscriber takes it for a measurement.
        if not await delivers(mqtt, events, event.ljust(sizes[largest])):
            advice = f"Raise its size limit, or {ADVICE[largest]}."
            return Finding(
                "broker", False, f"{mqtt.host} refuses {size}, which `{largest}` can reach. {advice}"
            )
        message += f", and a message of {size}"
    return Finding("broker", True, message)


def _sizes(config: SiteConfig, mqtt: Mqtt) -> dict[str, int]:
    """The bytes that a message can reach, for each large topic that is on."""
    bins, width_m, datasets = _USUAL_BINS, _USUAL_BIN_WIDTH_M, _USUAL_DATASETS
    if config.digitizer and isinstance(licel := config.digitizer.settings, LicelSettings):
        bins, width_m = licel.bins, licel.bin_width_m
        datasets = sum(len(recorder.datasets) for recorder in licel.recorders)
    if config.processing.max_range_m:
        bins = min(bins, round(config.processing.max_range_m / width_m))
    sizes = {}
    if mqtt.profile:
        sizes["profile"] = payloads.profile_bytes(len(range(0, bins, mqtt.profile_step)))
    if mqtt.signals:
        sizes["signals"] = datasets * _SIGNALS_BYTES_PER_DATASET
    return sizes
