"""DSI, the deterministic-signal search for an intermittent background: docs/dsi.md.

    ln L = sum_I ln(1 - xi + xi B_I),    B = 1 + kappa (T - F) / G.

xi is the mean number of mergers in a segment, which is proportional to the merger rate, and B_I is
the evidence for a merger in segment I. The modules are in the order in which the data meet them.

=============  ==================================================================================
`settings`     every constant, with its reason
`templates`    the bank, which ``scripts/place_templates.py`` made
`subtraction`  taking out the glitches that are plainly no chirps
`filters`      from whitened strain to each segment's sums S, through `stream` and `peaks`
`segments`     reading those sums back; a segment's SNR, and the cut at a catalogue's threshold
`population`   a population's density of SNR, and from that T and F
`glitches`     G and kappa, for the glitches that are left
`terms`        those four together, for each segment
`model`        those steps for some spectra, which end in their evidence
`evidence`     the terms of any amount of data, for any population, in a few MB
`likelihood`   ln L from that evidence; `saved` reads it from a run's ``evidence.nc``
`breakdown`    the candidates, and the evidence by SNR and redshift
`census`       the peaks of the data, the `slides` and the injections, counted by their strength
`checks`       what those counts say: the background, the efficiency and the splits
`search`       all of the above in turn, from spectra to a fit
=============  ==================================================================================

`forecast` reuses those steps. `known_chirp` is the paper's own DSI, and `method` has the likelihood
for bilby.
"""
