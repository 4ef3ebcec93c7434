"""How near the posterior is to MCMC's, in any order, and how often its intervals cover the truth."""
