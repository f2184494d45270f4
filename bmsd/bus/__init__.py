"""CAN: the links, the DBC codec, and the poller that turns frames into readings."""
