"""DSI, the deterministic-signal search for an intermittent background: docs/dsi.md.

    ln L = sum_I ln(1 - xi + xi B_I),    B = 1 + kappa (T - F) / G.

xi is the mean number of mergers in a segment, which is proportional to the merger rate, and B_I is
the evidence for a merger in segment I. The modules are in the order in which the data meet them.

=============  ==================================================================================
`settings`     every constant, with its reason
`templates`    the bank, which `placement` made
`subtraction`  taking out the glitches that are plainly no chirps
`filters`      from whitened strain to each segment's sums S, through `stream` and `peaks`
`segments`     reading those sums back; a segment's SNR, and the cut at a catalogue's threshold
`population`   a population's density of SNR, and from that T and F
`glitches`     G and kappa, for the glitches that are left
`terms`        those four together, for each segment
`likelihood`   B, and the model that `gwpopcorn.search` runs
`evidence`     the same terms for any population, in a few MB; `saved` is the model for those
`breakdown`    the candidates, and the evidence by SNR and redshift
`census`       the peaks of the data, the `slides` and the injections, counted by their strength
`checks`       what those counts say: the background, the efficiency and the splits
=============  ==================================================================================

`forecast` reuses those steps. `known_chirp` is the paper's own DSI, `format1` reads the bank of the
first release, and `method` chooses among the three.
"""
