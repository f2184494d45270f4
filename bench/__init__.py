"""`make bench`: what the daemon costs, beside the textbook way of polling. See docs/internals.md."""

import sys

# structlog imports these if the development tools have installed them. They would add 5 MiB that no user pays.
sys.modules.update(rich=None, greenlet=None)


def p99_ms(seconds):
    return 1000 * sorted(seconds)[int(0.99 * len(seconds))]
