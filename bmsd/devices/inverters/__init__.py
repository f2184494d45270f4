"""The dialects that inverters speak. Each is a `Dialect`, a DBC and a row in registry.py."""
