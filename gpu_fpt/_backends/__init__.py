"""Ways to run walkers [a, b) of a plan. They know no method by name."""
