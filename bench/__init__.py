"""`make bench`: what the daemon costs, beside the textbook way of polling. See docs/internals.md."""


def p99_ms(seconds):
    return 1000 * sorted(seconds)[int(0.99 * len(seconds))]
