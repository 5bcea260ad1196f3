"""MQTT: the snapshot's documents, availability, and discovery for Home Assistant."""

from bmsd.serve.mqtt.publisher import MqttPublisher

__all__ = ["MqttPublisher"]
