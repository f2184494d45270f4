"""The decisions: plain synchronous code with no I/O and no clock. `system.py` is the way in."""
