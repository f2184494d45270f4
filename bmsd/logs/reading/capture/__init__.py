"""Decodes a capture's CAN frames into rows of readings, through the daemon's own drivers."""
