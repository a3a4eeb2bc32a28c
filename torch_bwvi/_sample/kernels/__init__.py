"""Pure steps of a batch of chains, each of which leaves the posterior invariant."""
