"""The default method: one controller for every family of covariances."""
