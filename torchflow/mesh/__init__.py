"""A full grid in up to three variables: its operator, its propagator, and a march on it."""
