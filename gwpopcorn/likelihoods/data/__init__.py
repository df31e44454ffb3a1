"""Spectra as the likelihoods read them: checked, in units of the noise, batch by batch."""
