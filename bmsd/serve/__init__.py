"""All that talks to a network: the dashboard, metrics and MQTT. It reads, and can change nothing."""
