"""SQLite: one writer, on its own thread, and any number of readers."""
