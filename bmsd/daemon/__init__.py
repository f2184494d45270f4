"""The master coroutine, and everything that connects it to the operating system."""
