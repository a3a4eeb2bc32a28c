"""The fit: one driver loop, the methods that it runs, and the optimizers' step."""
