"""A search over the globals alone, with the locals solved for at each step."""
