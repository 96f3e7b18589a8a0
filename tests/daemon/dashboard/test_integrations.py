import json
import re
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest
from jsonschema import Draft202012Validator

from hsrl_daemon.control.commands import CommandHandler
from hsrl_daemon.events import Events
from hsrl_daemon.mqtt.home_assistant import discovery_messages
from hsrl_drivers.clock import SystemClock
from integrations.make_schemas import FOLDER, PAYLOADS, schema
from tests.daemon.dashboard.station import product, profile


@pytest.mark.parametrize("name", PAYLOADS)
def test_the_stored_schemas_are_up_to_date(name):
    Draft202012Validator.check_schema(schema(name))
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    assert stored == schema(name), "run: python -m integrations.make_schemas"


def test_a_schema_refuses_what_is_wrong():
    validator, block = Draft202012Validator(schema("profile")), json.loads(profile(product(bins=3)))
    assert validator.is_valid(block)
    for wrong in ({"time": "2025-06-01 12:00"}, {"backscatter": ["NaN"]}, {"feature_class": [0.5]}):
        assert not validator.is_valid(block | wrong)


@pytest.mark.parametrize(("command", "accepted"), [("standby", True), ("dance", False)])
async def test_the_station_and_the_schemas_agree_on_commands(command, accepted):
    clock = SystemClock()
    desk = CommandHandler(SimpleNamespace(command=AsyncMock(return_value="done")), clock, Events(clock))
    request = {"id": "1", "time": clock.now().isoformat(), "command": command}
    reply = await desk.answer(json.dumps(request).encode(), source="mqtt", max_age_s=None)
    Draft202012Validator(schema("reply") | {"additionalProperties": False}).validate(reply)
    assert Draft202012Validator(schema("command")).is_valid(request) == reply["ok"] == accepted


def test_discovery_keeps_stations_apart_in_the_characters_that_it_allows():
    messages = [
        message for site in ("Troms_", "Tromsø", "Tromsö", "a b.c") for message in discovery_messages(site)
    ]
    for name, _ in messages:
        assert re.fullmatch(r"homeassistant/(binary_)?sensor/[\w-]+/[\w-]+/config", name, re.ASCII)
    assert (
        len({json.loads(text)["unique_id"] for _, text in messages}) == len(dict(messages)) == len(messages)
    )
    assert json.loads(messages[-1][1])["availability_topic"] == "hsrl/a b.c/availability"
