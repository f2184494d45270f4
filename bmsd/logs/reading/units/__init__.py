"""Units, numbers and timestamps as logs write them. Nothing here knows about columns."""
