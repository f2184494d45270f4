"""Measurement logs: reading, writing and replaying them."""
