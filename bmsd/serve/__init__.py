"""The outputs: REST, MQTT, Prometheus and the dashboard. Each renders the newest snapshot and computes nothing.

The two servers stand apart, in `bmsd.serve.http.HttpServer` and `bmsd.serve.mqtt.MqttPublisher`, so that
commands that only read a config or print JSON need not import their libraries.
"""

from bmsd.serve.health import Health
from bmsd.serve.hub import Hub
from bmsd.serve.ports import Commands, History
from bmsd.serve.render import documents
from bmsd.serve.settings import HttpSettings, MqttSettings

__all__ = ["Commands", "Health", "History", "HttpSettings", "Hub", "MqttSettings", "documents"]
