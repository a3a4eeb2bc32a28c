"""Entry points, the one driver loop, and the optimizers' step."""
