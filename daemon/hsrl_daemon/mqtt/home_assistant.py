"""Home Assistant's MQTT discovery: the station as one device, with sensors that read our own topics."""

import json
import re
import zlib
from collections.abc import Mapping
from importlib.metadata import version
from typing import NamedTuple

from hsrl_daemon.mqtt.client import topic

_MEASURED = {"state_class": "measurement"}
_HEIGHT = _MEASURED | {
    "device_class": "distance",
    "unit_of_measurement": "m",
    "suggested_display_precision": 0,
}
_DIAGNOSTIC = {"entity_category": "diagnostic"}
_TEMPERATURE = _MEASURED | _DIAGNOSTIC | {"device_class": "temperature", "unit_of_measurement": "°C"}

# Home Assistant reads the text "None" as unknown, which is what null and an absent key both become.
_VALUE = "{{ value_json.get('%s') }}"
_NAMES = "{{ (value_json.get('%s') or 'ok')[:255] }}"
_SWITCH = "{{ None if value_json.get('%s') is none else 'ON' if value_json['%s'] else 'OFF' }}"
_GIGA = "{{ None if value_json.get('%s') is none else (value_json['%s'] / 1e9) | round(1) }}"


class _Entity(NamedTuple):
    topic: str
    key: str
    name: str
    template: str
    settings: Mapping[str, object]


_ENTITIES = (
    _Entity(
        "summary",
        "aerosol_optical_depth",
        "Aerosol optical depth",
        _VALUE,
        _MEASURED | {"suggested_display_precision": 3},
    ),
    _Entity("summary", "cloud_base_altitude", "Cloud base altitude", _VALUE, _HEIGHT),
    _Entity("summary", "boundary_layer_height", "Boundary-layer height", _VALUE, _HEIGHT),
    _Entity("summary", "flags", "Block flags", _NAMES, _DIAGNOSTIC),
    _Entity("status", "state", "State", _VALUE, {}),
    _Entity("status", "last_block_time", "Latest block", _VALUE, _DIAGNOSTIC | {"device_class": "timestamp"}),
    _Entity("status", "alarms", "Alarms", _NAMES, _DIAGNOSTIC),
    _Entity("status", "alarm_count", "Alarm", _SWITCH, {"device_class": "problem"}),
    _Entity("status", "locked", "Laser locked", _SWITCH, _DIAGNOSTIC),
    _Entity(
        "status",
        "disk_free_bytes",
        "Disk free",
        _GIGA,
        _MEASURED | _DIAGNOSTIC | {"device_class": "data_size", "unit_of_measurement": "GB"},
    ),
    _Entity("housekeeping", "cell_finger_temperature_c", "Iodine cell finger", _VALUE, _TEMPERATURE),
    _Entity("housekeeping", "laser_coolant_temperature_c", "Laser coolant", _VALUE, _TEMPERATURE),
)


def discovery_messages(site: str) -> list[tuple[str, str]]:
    """Topics and payloads, to be published retained."""
    node = _node_id(site)
    device = {"identifiers": [node], "name": f"Lidar {site}", "model": "HSRL", "sw_version": version("hsrl")}
    messages = []
    for source, key, name, template, settings in _ENTITIES:
        component = "binary_sensor" if template == _SWITCH else "sensor"
        config = {
            "name": name,
            "unique_id": f"{node}_{key}",
            "state_topic": topic(site, source),
            "value_template": template.replace("%s", key),
            "availability_topic": topic(site, "availability"),
            "device": device,
            **settings,
        }
        messages.append((f"homeassistant/{component}/{node}/{key}/config", json.dumps(config)))
    return messages


def _node_id(site: str) -> str:
    """Discovery topics allow few characters. A checksum keeps apart the names that had to lose some."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", site)
    return f"hsrl_{plain}" if plain == site else f"hsrl_{plain}_{zlib.crc32(site.encode()):08x}"
