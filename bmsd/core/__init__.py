"""The decisions: plain synchronous code with no I/O and no clock. `controller.py` is the way in."""
