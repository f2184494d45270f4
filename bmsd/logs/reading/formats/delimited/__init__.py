"""Measurement logs: CSV, and text with other delimiters."""
