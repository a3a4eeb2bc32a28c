"""Pyro guides, optimizer and loss. Import them from ``torch_bwvi``."""
