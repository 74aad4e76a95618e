"""Private. A broker inside the daemon, which acknowledges a message only once it is committed.

The protocol code is our own, for want of a library that serves: amqtt has no MQTT 5, mqtt5 has
nothing older, paho reads only what brokers send, and rumqttd acknowledges into memory. Section
numbers are those of the OASIS standard for MQTT 5.0.
"""

from mtwatch.mqtt.embedded_broker.server import EmbeddedBroker, listening_address

__all__ = ["EmbeddedBroker", "listening_address"]
