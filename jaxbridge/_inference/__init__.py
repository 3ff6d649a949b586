"""Likelihood, EM, Gibbs and integrated observations."""
