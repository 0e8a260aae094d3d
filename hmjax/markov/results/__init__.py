"""What a fitted regime model says: estimates, regimes by year, forecasts and intervals."""
