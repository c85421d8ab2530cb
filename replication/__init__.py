"""The scripts that rerun the papers' simulations and write data/replicated and its docs page."""
