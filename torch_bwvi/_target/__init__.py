"""Targets: a log density, evaluated with its derivatives on many points at once."""
