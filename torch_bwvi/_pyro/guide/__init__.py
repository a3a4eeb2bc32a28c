"""What both guides share: parameters, the start, the latent distribution, quantiles, saving."""
