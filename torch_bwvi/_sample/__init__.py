"""Markov chains from a fit to the posterior itself."""
