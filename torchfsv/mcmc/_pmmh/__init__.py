"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""
