"""The variables of the spectra and result Datasets, declared once.

Validation, the units and descriptions stored in files, and the data-model page of the manual all
come from these declarations.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.parameters import PARAMETERS, Parameter

__all__ = [
    "EVIDENCE",
    "RESULT",
    "SPECTRA",
    "SPECTRA_ATTRIBUTES",
    "ComplexArray",
    "FloatArray",
    "baseline_names",
    "encoded",
    "filter_outputs",
    "source_of",
]

FloatArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complex128]

SCHEMA_VERSION = 3


@dataclass(frozen=True)
class Variable:
    """One variable or coordinate of a Dataset.

    Parameters
    ----------
    dims
        Its dimensions, in the order in which gwpopcorn writes them. Readers accept any order.
    values
        What it may hold. Numbers must also be finite.
    adds
        For a result, whether `combine` sums it. Those along one of `LISTS` it joins.
    """

    name: str
    dims: tuple[str, ...]
    units: str
    description: str
    values: Literal["real", "complex", "non-negative", "positive", "flag", "text"] = "real"
    required: bool = False
    coordinate: bool = False
    adds: bool = False


def _coordinates(parameter: Parameter) -> tuple[Variable, Variable]:
    """Return a parameter's points in the posterior, and its nodes in the likelihood's table."""
    name, node = parameter.name, f"{parameter.name}_node"
    return (
        Variable(name, (name,), "1", parameter.description, coordinate=True),
        Variable(node, (node,), "1", f"for `combine`: the nodes in {name}", coordinate=True),
    )


def _by_name(*variables: Variable) -> dict[str, Variable]:
    return {variable.name: variable for variable in variables}


# fmt: off
_GPS_START = Variable(
    "gps_start", ("segment",), "s", "GPS start of the segment, a multiple of its duration",
    required=True, coordinate=True)

SPECTRA = _by_name(
    Variable("auto_power", ("segment", "frequency", "detector"), "1/Hz",
             "one-sided power, (2/T) mean |d|^2 over the bin", "non-negative", required=True),
    Variable("cross_power", ("segment", "frequency", "baseline"), "1/Hz",
             "one-sided cross-power, (2/T) mean conj(d_1) d_2 over the bin", "complex",
             required=True),
    Variable("noise_power", ("segment", "frequency", "detector"), "1/Hz",
             "noise power spectral density; without `segment` if it is the same in all",
             "positive", required=True),
    Variable("n_averages", ("frequency",), "1",
             "Fourier bins averaged in the bin: the paper's M, less any notched", "non-negative",
             required=True),
    Variable("observing", ("segment", "detector"), "1",
             "whether the detector has data in the segment; its powers are 0 where it has none",
             "flag"),
    Variable("template_overlap", ("segment", "detector"), "1",
             "DSI: 4 df Re sum(conj(h) d / PSD), for the known chirp h at 1 Mpc"),
    Variable("template_norm", ("segment", "detector"), "1",
             "DSI: the known chirp's squared SNR at 1 Mpc; without `segment` if the same in all",
             "non-negative"),
    Variable("bank_ln_sum", ("segment", "bank_class"), "1",
             "DSI: ln of the network's sum S over a class of templates, times and sources"),
    Variable("bank_snr", ("segment", "bank_class"), "1",
             "DSI: the mean coherent SNR of that sum's terms; 0 if it has none", "non-negative"),
    Variable("bank_sensitivity", ("segment", "bank_class"), "Hz^(1/2)",
             "DSI: network SNR of a source of unit power; 0 where the segment counts for nothing",
             "non-negative"),
    Variable("bank_single_ln_sum", ("segment", "bank_class", "detector"), "1",
             "DSI: `bank_ln_sum` of one detector alone, for the model of glitches"),
    Variable("bank_single_snr", ("segment", "bank_class", "detector"), "1",
             "DSI: `bank_snr` of one detector alone", "non-negative"),
    Variable("bank_faint_excess", ("segment", "bank_class", "detector"), "1",
             "DSI: one detector's sum over still fainter terms, over its mean in Gaussian noise, "
             "less 1"),
    Variable("bank_glitch_snr", ("segment", "detector"), "1",
             "DSI: SNR of the loudest glitch that was subtracted before the filters, or 0",
             "non-negative"),
    Variable("bank_time", ("segment",), "s",
             "DSI: time of the largest term from the segment's start, in the first detector"),
    Variable("bank_chirp_mass", ("segment",), "Msun",
             "DSI: chirp mass at the detector of that term's template; 0 if there is none"),
    Variable("bank_detector_snr", ("segment", "detector"), "1",
             "DSI: each detector's SNR in that term; 0 if there is none", "non-negative"),
    *(Variable(f"bank_{name}", ("bank_class",), units, f"DSI: the class's {text}", "positive",
               coordinate=True)
      for name, units, text in (
          ("weight", "1", "share of the templates' prior"),
          ("threshold", "1", "least SNR^2 / 2 of a term"),
          ("lightest", "Msun", "least chirp mass at the detector, in the default bank"),
          ("heaviest", "Msun", "greatest chirp mass at the detector, in the default bank"))),
    Variable("slide_phases", ("segment", "detector", "frequency", "slide_part"), "1",
             "for slides: Re and Im of each whitened Fourier bin, in 8 bits, on its bin's scale"),
    Variable("slide_bank_ln_sum", ("segment", "slide", "bank_class"), "1",
             "for slides: `bank_ln_sum` with the other detectors' segments shifted"),
    Variable("slide_bank_snr", ("segment", "slide", "bank_class"), "1",
             "for slides: the same for `bank_snr`", "non-negative"),
    Variable("slide_bank_offset", ("segment", "slide", "detector"), "1",
             "for slides: each detector's shift, in segments; all 0 if there is no such slide"),
    Variable("slide_origin", ("segment", "detector"), "s",
             "blind spectra: the true GPS start of each detector's segment"),
    Variable("closed", ("segment",), "1",
             "a blind run's spectra: whether the box is closed, so that no search may read the "
             "segment unshifted", "flag", coordinate=True),
    Variable("injection_weight", ("segment",), "1",
             "a run's injections: how many of the population's mergers this segment's stands for; "
             "0 if it has none", "non-negative"),
    Variable("injection_chirp_mass", ("segment",), "Msun", "its chirp mass at the detector"),
    Variable("injection_power", ("segment",), "1/Hz",
             "its (2/T) |h(25 Hz)|^2, averaged over its orientation"),
    Variable("fine_cross_power", ("segment", "frequency", "baseline"), "1",
             "packed sums, over the segment's group, of the cross-power of one Fourier bin"),
    Variable("fine_group", ("segment",), "s", "GPS start of the first segment of that group"),
    Variable("fine_group_size", ("segment",), "1", "number of segments in that group"),
    Variable("injected_omega", ("segment",), "1",
             "simulations only: energy density of the bursts in the segment; no search reads it",
             "non-negative"),
    _GPS_START,
    Variable("frequency", ("frequency",), "Hz", "mean frequency of the bin", "positive",
             required=True, coordinate=True),
    Variable("detector", ("detector",), "", "detector name, such as H1", "text", required=True,
             coordinate=True),
    Variable("baseline", ("baseline",), "", "detector pair, such as H1-L1", "text", required=True,
             coordinate=True),
)

FILTERED = ("template_overlap", "template_norm", "bank_ln_sum")
"""Variables that all the parts of joined spectra must have, if any does."""

SPECTRA_ATTRIBUTES = {
    "schema_version": "version of this layout",
    "segment_duration": "length T of a segment, in s",
    "frequency_resolution": "width M/T of a bin, in Hz",
    "colocated": "1 for co-located, co-aligned detectors, 0 for the real sites",
}

CROSS_CORRELATION = _by_name(
    Variable("estimate", ("baseline", "frequency"), "1", "C(f), the narrow-band estimate of Ω(f)"),
    Variable("sigma", ("baseline", "frequency"), "1", "its standard deviation; inf in a notch"),
    SPECTRA["baseline"],
    SPECTRA["frequency"],
)

PARTS = {
    "loudest": ((), "the loudest burst"),
    "catalogued": ((), "the listed mergers below `resolved_snr`"),
    "slide": (("slide",), "each time slide"),
    "history": (("history",), "the time between each two of `history_gps`"),
    "shape": (("tabulated_shape",), "all the data, for each shape that has a table"),
}
"""The parts of the data whose own tables of ln L a result keeps, and any axis that they add."""

LISTS = {
    "segment": "gps_start",
    "loud": "loud_gps_time",
    "candidate": "candidate_gps_time",
    "stage": "stage_start",
    "catalogue": "catalogue_gps",
    "peak": "peak_gps_time",
    "census": "census_gps",
    "kept": "kept_gps_start",
}
"""The dimensions of a result that list things in time, with the variable that holds those times."""

_SUMS = (
    Variable("table", ("stencil", "the nodes"), "1",
             "for `combine`: ln L over all of the priors, at a few noise levels"),
    Variable("table_room", ("the nodes",), "1", "for `combine`: the number of candidate bursts"),
    Variable("table_confirmed", ("count_spectrum", "count_omega_burst_node",
                                 "count_duty_cycle_node"), "1",
             "for `combine`: the robust form's ln likelihood of the confirmed bursts"),
    Variable("table_noise_power", ("level",), "1", "for `combine`: the sum of M auto / noise"),
    Variable("table_noise_count", ("level",), "1", "for `combine`: the sum of M"),
    Variable("table_filtered", (), "1", "for `combine`: SSC's estimate over its variance"),
    Variable("table_precision", (), "1", "for `combine`: one over SSC's variance"),
    Variable("table_by_baseline", ("table_baseline", "table_sum"), "1",
             "for `combine`: each baseline's part of those two"),
)

_RATE, _VOLUME_TIME = "1/(Gpc^3 yr)", "Gpc^3 yr"
_CELLS = ("census", "census_source", "census_mass", "census_snr")
_CHECKS = (
    Variable("slide_merger_rate", (), _RATE,
             "bank: the rate that all the time slides give, which may be negative and should be 0"),
    Variable("slide_merger_rate_error", (), _RATE, "its standard error"),
    Variable("efficiency", (), "1", "`run`: the rate that DSI reports over the rate injected"),
    Variable("efficiency_error", (), "1", "its standard error"),
    Variable("split_efficiency", ("efficiency_split",), "1", "the same by date and by mass"),
    Variable("split_efficiency_error", ("efficiency_split",), "1", "its standard error"),
    Variable("calibrated_merger_rate", ("statistic",), _RATE,
             "`run`: the rate from the slides and the injections, with no model of the noise"),
    Variable("split_merger_rate", ("split", "statistic"), _RATE,
             "bank, in a run or with slides: the rate from each part of the data"),
    Variable("split_p_value", ("split_by",), "1", "the chance that one rate gives parts so unlike"),
    Variable("threshold_merger_rate", ("threshold", "statistic"), _RATE,
             "the rate with the mergers above each threshold set aside"),
    Variable("threshold", ("threshold",), "1", "those SNRs", coordinate=True),
    Variable("peaks_above", ("peak_curve", "census_strength"), "1",
             "the number of stronger peaks in the data, in a mean slide, and from mergers at the "
             "fitted rate"),
    Variable("peak_gps_time", ("peak",), "s",
             "every peak that may be a merger, loud or faint: its time in the first detector"),
    Variable("peak_snr", ("peak",), "1", "its network SNR"),
    Variable("peak_detector_snr", ("peak", "peak_detector"), "1",
             "its SNR in each detector; 0 if that is not known"),
    Variable("peak_chirp_mass", ("peak",), "Msun", "its chirp mass at the detector"),
    Variable("peak_strength", ("peak",), _VOLUME_TIME, "its strength, by which it is counted"),
    Variable("peak_odds", ("peak",), _VOLUME_TIME,
             "its odds of being a merger at unit rate, counting all its terms"),
    Variable("peak_p_astro", ("peak",), "1", "the probability that it is one"),
    Variable("peak_far", ("peak",), "1/yr", "the rate of stronger peaks in the time slides"),
    Variable("census_gps", ("census",), "s", "for the checks: GPS start of each block of time"),
    Variable("census_peaks", (*_CELLS, "census_strength"), "1",
             "the weighted number of peaks, light and heavy, in each range of SNR and strength"),
    Variable("census_squares", (*_CELLS, "census_strength"), "1", "the same with squared weights"),
    Variable("census_volume_time", _CELLS, _VOLUME_TIME, "the mergers expected at unit rate"),
    Variable("census_segments", _CELLS[:2], "1", "the weighted number of segments"),
    Variable("census_injections", ("census",), "1", "the number of injections"),
    Variable("census_catalogued", ("census",), "1", "that of listed mergers above `resolved_snr`"),
    Variable("census_catalogue_volume_time", ("census",), _VOLUME_TIME,
             "how many of those are expected at unit rate; 0 with an empty catalogue"),
    Variable("census_snr", ("census_snr",), "1", "the bottom of each range", coordinate=True),
    Variable("census_strength", ("census_strength",), _VOLUME_TIME, "the nodes in strength",
             coordinate=True),
    *(Variable(name, (name,), "", text, "text", coordinate=True) for name, text in (
        ("split", "name of the part"), ("efficiency_split", "name of the part"),
        ("split_by", "what the parts differ in"), ("peak_curve", "whose peaks"),
        ("census_source", "whose peaks"), ("peak_detector", "detector name"))),
)

_SHAPES = (
    Variable("shape_values", ("shape", "shape_parameter"), "1",
             "with `population_samples`: the samples that were used"),
    Variable("shape_weight", ("shape",), "1", "each one's posterior probability"),
    Variable("effective_samples", (), "1", "one over the sum of the squares of those"),
    Variable("shape_number", ("shape",), "1",
             "its number of mergers over that of `population` at the same local rate"),
    Variable("shape_energy", ("shape",), "1", "the same for its omega_gw"),
    Variable("shape_rate", ("shape", "rate_redshift"), "1", "its R(z) / R(0)"),
    Variable("shape_spectrum", ("shape", "spectrum_frequency"), "1", "its Ω(f) / Ω(25 Hz)"),
    Variable("shape_row", ("shape",), "1", "for `combine`: its row of `shape_table`"),
    Variable("shape_shift", ("shape",), "1", "for `combine`: its omega_gw over that row's"),
    Variable("omega_gw_spectrum", ("spectrum_frequency", "statistic"), "1",
             "with `population_samples`: the mergers' Ω(f)"),
    Variable("best_redshift", (), "1", "the `rate_redshift` at which the rate is best known"),
    Variable("spectrum_frequency", ("spectrum_frequency",), "Hz", "the frequencies of Ω(f)",
             coordinate=True),
    Variable("shape_parameter", ("shape_parameter",), "", "name of the parameter", "text",
             coordinate=True),
)

_NODES = ("bank_class", "evidence_level", "evidence_snr")
EVIDENCE = _by_name(
    Variable("kept_gps_start", ("kept",), "s", "GPS start of each segment that is kept"),
    Variable("kept_weight", ("kept",), "1", "w: how many segments it stands for"),
    Variable("kept_ln_factor", ("kept",), "1", "its ln(κ / G), for the glitches of its epoch"),
    *(replace(SPECTRA[f"bank_{name}"], name=f"kept_class_{name}", dims=("kept", "bank_class"),
              description=f"its `bank_{name}`") for name in ("ln_sum", "snr", "sensitivity")),
    Variable("kept_gps_time", ("kept",), "s", "the time of its peak, in the first detector"),
    Variable("kept_snr", ("kept",), "1", "that peak's network SNR; 0 if there is none"),
    Variable("kept_second_snr", ("kept",), "1", "its SNR in the second-loudest detector, or 0"),
    Variable("kept_chirp_mass", ("kept",), "Msun", "its chirp mass at the detector"),
    Variable("kept_catalogued", ("kept",), "1",
             "whether the catalogue lists a merger there, below the threshold", "flag"),
    Variable("evidence_rest", _NODES, "1",
             "the coefficients of κT/G, summed over all segments, less w times the kept ones'",
             adds=True),
    Variable("evidence_exposure", _NODES, "1", "those of κF/G, summed over all segments",
             adds=True),
    Variable("evidence_level", ("evidence_level",), "1",
             "16 ln of `bank_sensitivity` at each node, a whole number", coordinate=True),
    Variable("evidence_snr", ("evidence_snr",), "1", "`bank_snr` at each node", coordinate=True),
    *(SPECTRA[f"bank_{name}"] for name in ("weight", "threshold", "lightest", "heaviest")),
)
"""What DSI needs for any population: `gwpopcorn.dsi.evidence`. A run's result has these too."""

RESULT = _by_name(
    Variable("ln_bayes_factor", (), "1", "ln evidence for signal and noise against noise alone",
             required=True),
    Variable("ln_bayes_factor_error", (), "1", "estimated numerical error of `ln_bayes_factor`"),
    Variable("ln_bayes_factor_without_loudest", (), "1",
             "where ln B is 3 or more: its value without the segments of the loudest burst"),
    Variable("ln_bayes_factor_without_catalogued", (), "1",
             "where `resolved` lists mergers below `resolved_snr`, which are kept: ln B without "
             "their segments"),
    Variable("grid_ln_bayes_factor", (), "1",
             "with a sampler, the grid's value; with `population_samples`, that for `population` "
             "alone. Time slides are compared with this"),
    Variable("max_ln_likelihood_ratio", (), "1",
             "Drasco and Flanagan's statistic: ln of the ratio of the two hypotheses' maximum "
             "likelihoods, within the priors' ranges"),
    Variable("posterior", ("the parameters",), "1",
             "posterior density on the grid, per unit of each parameter", required=True),
    Variable("omega_gw_posterior", ("omega_gw",), "1", "marginal posterior density of omega_gw"),
    Variable("summary", ("parameter", "statistic"), "1",
             "median, lower and upper (central 90%), and upper_limit (95%)", required=True),
    Variable("samples", ("sample", "parameter"), "1",
             "with a sampler or `population_samples`: equally weighted samples"),
    Variable("sample_ln_likelihood", ("sample",), "1", "the ln likelihood ratio of each"),
    Variable("ln_noise_scale", ("detector", "the parameters"), "1",
             "full forms: mean ln of each inferred noise scale, at each point of the grid"),
    Variable("ln_noise_scale_sigma", ("detector",), "1", "its standard deviation at one point"),
    Variable("segment_ln_bayes_factor", ("segment",), "1",
             "ln evidence that the segment holds a burst of the inferred population"),
    Variable("signal_probability", ("segment",), "1",
             "posterior probability that the segment holds a burst"),
    Variable("segment_ln_likelihood", ("segment",), "1",
             "what the segment adds to the ln likelihood ratio, averaged over the posterior"),
    Variable("ssc_point_estimate", (), "1", "SSI and DSI: SSC's estimate from the same data"),
    Variable("ssc_sigma", (), "1", "SSI and DSI: standard deviation of `ssc_point_estimate`"),
    Variable("ssc_scatter", (), "1",
             "check: scatter of the segments' SSC estimates over their sigma; ideally 1"),
    Variable("ssc_lowest", (), "1",
             "check: SSC's lowest estimate, in sigma, in any run of eighths of one search's data"),
    Variable("unexplained_segments", ("unexplained_alpha",), "1",
             "check, robust form: the number of segments with a ln B above 10 that are taken for "
             "glitches, by the spectral index that fits each", adds=True),
    Variable("unexplained_alpha", ("unexplained_alpha",), "1", "those indices", coordinate=True),
    Variable("noise_ratio", ("noise_detector", "frequency"), "1",
             "check: mean auto_power / noise_power, in a sample of the segments"),
    Variable("noise_ratio_sigma", ("noise_detector", "frequency"), "1",
             "its standard deviation in ideal noise"),
    Variable("noise_level", ("noise_detector",), "1",
             "check: a typical segment's power over noise_power; 1 unless it clearly differs"),
    Variable("noise_drift", ("noise_detector",), "1",
             "check: scatter of the ln noise level between segments; 0 unless clearly seen"),
    Variable("glitch_rate", ("noise_detector",), "1",
             "robust form and bank: fitted fraction of segments with a glitch in this detector"),
    Variable("rate_by_redshift", ("rate_redshift", "statistic"), "1/(Gpc^3 yr)",
             "mergers: the rate per comoving volume and source time"),
    Variable("rate_redshift", ("rate_redshift",), "1", "its redshifts", coordinate=True),
    Variable("snr_ln_likelihood", ("snr_low",), "1",
             "bank: the part of ln L, at the posterior's median, from peaks in each range of SNR. "
             "`combine` sums the jobs', each at its own median, so the total is somewhat high",
             adds=True),
    Variable("snr_low", ("snr_low",), "1", "the bottom of each range", coordinate=True),
    Variable("redshift_reach", (), "1",
             "bank: the redshift within which lies 90% of the information on the rate"),
    Variable("omega_gw_extrapolated", (), "1", "the fraction of omega_gw from beyond that"),
    Variable("redshift_information", ("redshift",), "1",
             "bank: the Fisher information on ln merger_rate from each shell of redshift",
             adds=True),
    Variable("redshift_omega", ("redshift",), "1", "the fraction of omega_gw from that shell",
             adds=True),
    Variable("redshift", ("redshift",), "1", "the outer edge of each shell", coordinate=True),
    *(Variable(f"{dim}_{name}", (dim,), units, f"{whose}: {text}")
      for dim, whose in (("candidate", "bank's likeliest peaks"),
                         ("loud", "peaks set aside as above `resolved_snr`"))
      for name, units, text in (
          ("gps_time", "s", "time of merger in the first detector"),
          ("snr", "1", "network SNR of the best fit"),
          ("second_snr", "1", "SNR in the second-loudest detector; 0 if below 5.3"),
          ("chirp_mass", "Msun", "the best template's chirp mass at the detector"))),
    Variable("candidate_ln_bayes_factor", ("candidate",), "1",
             "ln evidence that the peak is a merger, against noise with glitches"),
    Variable("candidate_probability", ("candidate",), "1", "the probability that it is one"),
    Variable("loud_catalogued", ("loud",), "1", "whether a `resolved` merger touches it", "flag"),
    *(Variable(f"coherence{name}", ("coherence_baseline", "coherence_bin"), "1", text)
      for name, text in {
          "": "check: |sum c|^2 / (n sum |c|^2), for the cross-power c in units of its noise",
          "_cross": "sum of c over the segments", "_square": "sum of |c|^2", "_count": "n",
          "_gain": "the sum of c that a background of unit omega_gw would give",
          "_burst_gain": "SSI and DSI: the same, without the overlap reduction function"}.items()),
    Variable("coherence_baseline", ("coherence_baseline",), "", "detector pair", "text",
             coordinate=True),
    Variable("coherence_frequency", ("coherence_bin",), "Hz",
             "frequency of each Fourier bin, and then of each coarse bin", coordinate=True),
    Variable("coherence_width", ("coherence_bin",), "Hz", "width of that bin", coordinate=True),
    Variable("line_name", ("line",), "", "each coherent line or comb, if there are any", "text"),
    Variable("line_shift", ("line",), "1", "the most it can move the cross-correlation, in sigma"),
    Variable("notch_low", ("notch",), "Hz", "lowest frequency of a notch that the lines need"),
    Variable("notch_high", ("notch",), "Hz", "its highest frequency"),
    Variable("notch_line", ("notch",), "1", "index of the line that it belongs to"),
    Variable("span_start", ("span",), "s", "GPS start of each unbroken stretch that was searched"),
    Variable("span_end", ("span",), "s", "its GPS end"),
    *_SUMS,
    *(replace(each, name=f"{part}_{each.name}", dims=(*dims, *each.dims),
              description=f"for `combine`: `{each.name}` of {text}")
      for part, (dims, text) in PARTS.items() for each in _SUMS),
    *(Variable(f"{part}_n_segments", dims, "1", f"the number of segments of {text}")
      for part, (dims, text) in PARTS.items()),
    Variable("table_centre", ("level",), "1", "for `combine`: ln of the middle noise scale"),
    Variable("table_step", ("level",), "1", "for `combine`: the step in ln noise scale"),
    Variable("table_reach", (), "1", "for `combine`: how far those steps may be extrapolated"),
    *(Variable(f"count_{name}_node", (f"count_{name}_node",), "1",
               f"for `combine`: the nodes in {name} of `table_confirmed`", coordinate=True)
      for name in ("duty_cycle", "omega_burst")),
    Variable("stage_start", ("stage",), "s", "`run`: GPS start of each stage of the data"),
    Variable("stage_end", ("stage",), "s", "its GPS end"),
    Variable("stage_n_segments", ("stage",), "1", "its number of segments"),
    Variable("stage_range", ("stage", "stage_detector"), "Mpc",
             "its median range for binary neutron stars, in the band; 0 if not observing"),
    Variable("stage_detector", ("stage_detector",), "", "detector name", "text", coordinate=True),
    Variable("history_gps", ("history",), "s", "`run`: the GPS times of the running results"),
    Variable("history_ln_bayes_factor", ("history",), "1", "ln B of the data up to then"),
    Variable("history_omega_gw", ("history", "statistic"), "1", "omega_gw from the same"),
    Variable("history_point_estimate", ("history",), "1", "SSC: its estimate from the same"),
    Variable("history_sigma", ("history",), "1", "SSC: the standard deviation of that"),
    Variable("catalogue_name", ("catalogue",), "",
             "`run`, for DSI: each catalogued merger in the time that has spectra", "text"),
    Variable("catalogue_gps", ("catalogue",), "s", "its GPS time"),
    Variable("catalogue_snr", ("catalogue",), "1", "its catalogued SNR; 0 if it has none"),
    Variable("slide_shift", ("slide",), "s", "time slides: the shift between detectors"),
    Variable("slide_ln_bayes_factor", ("slide",), "1", "time slides: `ln_bayes_factor`"),
    Variable("slide_loudest", ("slide",), "1", "time slides: the largest segment's ln B"),
    Variable("p_value", (), "1", "time slides: chance of so large a `ln_bayes_factor` from noise"),
    Variable("loudest_p_value", (), "1", "time slides: chance of so loud a segment from noise"),
    *_CHECKS,
    *_SHAPES,
    *EVIDENCE.values(),
    Variable("point_estimate", (), "1", "SSC: the cross-correlation estimate of omega_gw"),
    Variable("sigma", (), "1", "SSC: standard deviation of `point_estimate`, without calibration"),
    Variable("cross_correlation", ("cross_baseline", "cross_frequency"), "1",
             "SSC: C(f), the narrow-band estimate of Ω(f)"),
    Variable("cross_correlation_sigma", ("cross_baseline", "cross_frequency"), "1",
             "its standard deviation; inf where a baseline has no data"),
    Variable("cross_frequency", ("cross_frequency",), "Hz", "its frequencies", coordinate=True),
    *(Variable(name, (name,), "", "detector pair", "text", coordinate=True)
      for name in ("cross_baseline", "table_baseline")),
    _GPS_START,
    *(variable for each in PARAMETERS.values() for variable in _coordinates(each)),
    SPECTRA["detector"],
    SPECTRA["frequency"],
    Variable("noise_detector", ("noise_detector",), "", "every detector that was searched", "text",
             coordinate=True),
    Variable("parameter", ("parameter",), "", "name of the parameter", "text", coordinate=True),
    Variable("statistic", ("statistic",), "", "name of the statistic", "text", coordinate=True),
)
# fmt: on


def baseline_names(detectors: Sequence[str]) -> list[str]:
    """Name every pair of `detectors`, in the order of `itertools.combinations`."""
    return [f"{first}-{second}" for first, second in combinations(detectors, 2)]


def build(
    declared: Mapping[str, Variable], fields: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Assemble a Dataset with the units and descriptions of `SPECTRA` or `RESULT`.

    A field is a ``(dims, array)`` pair, or an array in the declared order of dimensions. One with
    fewer dimensions than declared lacks the leading ones.
    """
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, field in fields.items():
        if (variable := declared.get(name)) is None:  # of a parameter that was declared since
            variable = _by_name(*_coordinates(PARAMETERS[name.removesuffix("_node")]))[name]
        if not isinstance(field, tuple):
            field = (variable.dims[len(variable.dims) - np.ndim(field) :], field)
        labels = {"description": variable.description}
        if variable.units:
            labels["units"] = variable.units
        (coords if variable.coordinate else data)[name] = (*field, labels)
    return xr.Dataset(data, coords, {"schema_version": SCHEMA_VERSION, **encoded(attrs)})


def encoded(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return `attrs` as a Dataset holds them, with each list and mapping as JSON."""
    return {
        name: json.dumps(value) if isinstance(value, list | tuple | dict) else value
        for name, value in attrs.items()
    }


def filter_outputs(spectra: xr.Dataset) -> list[str]:
    """Return the names of the matched filters' outputs in `spectra` that DSI reads."""
    return [
        name
        for name, each in SPECTRA.items()
        if name.startswith(("template_", "bank_")) and "segment" in each.dims and name in spectra
    ]


def source_of(dataset: xr.Dataset) -> str:
    """Return what to call `dataset` in a message: its file, if it came from one."""
    return str(dataset.encoding.get("source", "the Dataset"))


def is_result(dataset: xr.Dataset) -> bool:
    """Tell a result from spectra."""
    return "ln_bayes_factor" in dataset.variables


def is_evidence(dataset: Any) -> bool:
    """Tell whether DSI can search `dataset` in place of the spectra that it was made from."""
    return isinstance(dataset, xr.Dataset) and "evidence_exposure" in dataset.variables


def is_cross_correlation(dataset: Any) -> bool:
    """Tell the Dataset of `read_cross_correlation` from anything else."""
    return isinstance(dataset, xr.Dataset) and CROSS_CORRELATION.keys() <= dataset.variables.keys()
