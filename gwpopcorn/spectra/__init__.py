"""From strain to the spectra Dataset."""
