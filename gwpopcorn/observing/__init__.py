"""A whole observing run: from the archive, through spectra, to three results and a report."""
