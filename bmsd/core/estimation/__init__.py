"""State of charge and health. Protection never reads these: a wrong estimate cannot trip or close a relay."""
