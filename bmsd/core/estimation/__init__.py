"""State of charge and health. No cutoff reads these, so a wrong estimate cannot let a cell past a limit."""
