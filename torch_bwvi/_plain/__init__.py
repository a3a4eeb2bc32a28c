"""The entry points for a plain log density, with no Pyro model."""
