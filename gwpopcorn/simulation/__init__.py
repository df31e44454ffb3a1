"""Simulated data, as strain or directly as spectra."""
