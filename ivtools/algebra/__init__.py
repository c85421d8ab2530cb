"""Projections, leverages and sums over pairs of rows. Nothing here knows any econometrics."""
