"""All that talks to a network: the dashboard, metrics, MQTT and alerts. It can never widen a limit."""
