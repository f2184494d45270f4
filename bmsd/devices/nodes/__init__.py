"""bmsd's own nodes, which speak firmware/PROTOCOL.md."""
