"""The further families, censoring, weights and dispersion: against NUTS, against R, and the checks of fit."""
