"""What every layer shares: errors, the saved format's version, precision and randomness."""
