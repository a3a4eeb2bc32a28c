"""A Pyro model as a target: tracing, layout, enumeration and data checks."""
