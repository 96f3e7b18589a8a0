"""One connection to a real broker."""

import asyncio

import aiomqtt
import pytest

from hsrl_daemon.mqtt.client import connect
from hsrl_daemon.mqtt.settings import Mqtt


async def test_a_broker_that_hangs_up_just_as_we_publish_is_only_a_lost_connection(mosquitto, caplog):
    with pytest.raises(aiomqtt.MqttError):
        async with connect(Mqtt(host=mosquitto.host, port=mosquitto.port)) as client:
            mosquitto.process.terminate()
            mosquitto.process.wait()
            await asyncio.sleep(0)  # the next turn of the loop publishes first, and then reads the hang-up
            await client.publish("hsrl/demo/status", b"{}", qos=1, timeout=0.1)
    assert not [record for record in caplog.records if record.exc_info]
