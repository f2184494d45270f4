"""Tools for a bus that has no master yet: finding nodes, and checking their firmware."""
