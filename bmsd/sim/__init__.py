"""A simulated pack. It meets the master only through CAN frames, and shares none of its logic."""
