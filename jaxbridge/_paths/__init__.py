"""Step schemes and unconditioned simulation."""
