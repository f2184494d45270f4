"""`make bench`: what the daemon costs, beside the textbook way of polling. See docs/performance.md."""
