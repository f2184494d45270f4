"""Setting a pack up: a first config (`init`), finding devices (`scan`), and checking a node (`test-node`)."""
