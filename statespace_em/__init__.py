"""Fast maximum likelihood for state space models, as a statsmodels extension."""
