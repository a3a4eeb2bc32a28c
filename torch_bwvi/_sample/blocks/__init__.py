"""Chains on a product of independent blocks, such as many data sets in one plate.

All blocks share each call of the model, and nothing else. Points are ``[chains, blocks, size]``
here, and each has a log density and a Metropolis test for every block.
"""
