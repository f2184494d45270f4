"""What both `bmsd init` and `bmsd scan` write into a config, so that a pack wired by one suits the other."""

# The example configs use the same lines.
GPIO_LINES = {
    "charge": 17,
    "discharge": 27,
    "main": 27,
    "negative": 17,
    "precharge": 22,
    "heartbeat": 23,
    "key": 24,
    "plug": 25,
}
BALANCER = """\
# A node that regulates its bleed ignores these two. Any other is only switched on and off by "resistor".
balancer = "{}"
# resistor_ohm = 5"""
