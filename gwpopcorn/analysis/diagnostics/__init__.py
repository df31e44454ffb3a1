"""Checks of the data and the settings against what a search assumes."""
