"""The search for other modes, which follows every fit that has come to rest."""
