"""The sections of a report on one result. One with nothing to say is empty."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from gwpopcorn.analysis.lines import Coherence, notch_list
from gwpopcorn.conditioning.stop_bands import in_words
from gwpopcorn.core.attributes import OF_RESULTS, decoded, recorded
from gwpopcorn.core.parameters import parameter_named
from gwpopcorn.inference.verdict import PRIOR_NAMES, rate_prior
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.plots.checks import plot_peaks, plot_splits
from gwpopcorn.plots.evidence import plot_evidence, plot_slides
from gwpopcorn.plots.mergers import plot_rate
from gwpopcorn.plots.posterior import plot_posterior
from gwpopcorn.plots.spectra import plot_coherence, plot_noise_ratio
from gwpopcorn.report.answer import answer_rows
from gwpopcorn.report.markup import Content, note, picture, table, tag
from gwpopcorn.report.text import (
    candidate_table,
    check_rows,
    loudest_rows,
    parameter_table,
    reach,
    set_aside,
    snr_table,
)

__all__ = [
    "checks",
    "coherence",
    "evidence_by_snr",
    "inputs_and_settings",
    "loudest",
    "mergers",
    "noise",
    "posteriors",
    "slides",
    "time_used",
    "warnings",
]


def posteriors(result: xr.Dataset) -> list[Content]:
    """Return the corner plot, and the table of parameters."""
    contents: list[Content] = []
    if result["posterior"].dims:
        contents.append(picture(plot_posterior(result), "The posterior of each parameter"))
    rows, header = parameter_table(result)
    rows = [[parameter_named(name).label, *cells] for name, *cells in rows]
    contents.append(table(rows, header))
    remarks = [
        f"Energy densities are at {result.attrs['f_ref']:g} Hz.",
        "The top of an interval is also the 95% upper limit.",
    ]
    for prefix in ("", "ssc_"):
        if f"{prefix}sigma" in result:
            estimate, sigma = (float(result[prefix + name]) for name in ("point_estimate", "sigma"))
            remarks.append(
                f"Cross-correlation of these segments gives Ω_gw = {estimate:.3g} ± {sigma:.3g}."
            )
    if "ln_bayes_factor_error" in result:
        error = float(result["ln_bayes_factor_error"])
        remarks.append(f"The numerical error of ln B is about {error:.1g}.")
    if "shape_weight" in result:
        remarks.append(
            f"These are averaged over {result.sizes['shape']} samples of the population, of which "
            f"{float(result['effective_samples']):.0f} are effective. With the shape held fixed, "
            f"ln B is {float(result['grid_ln_bayes_factor']):.1f}."
        )
    elif "samples" in result and "table" not in result:
        remarks.append(
            f"These are from {result.sizes['sample']:,} samples by {result.attrs['sampler']}. The "
            "sections below hold the population's shape at its median."
        )
    elif "samples" in result:
        remarks.append(
            f"The table and ln B are from {result.sizes['sample']:,} samples by "
            f"{result.attrs['sampler']}. The curves are from the grid, which gives ln B = "
            f"{float(result['grid_ln_bayes_factor']):.1f}."
        )
    return [*contents, note(" ".join(remarks))]


def evidence_by_snr(result: xr.Dataset) -> list[Content]:
    """Return what was set aside, and what each range of SNR adds to ln L."""
    contents: list[Content] = [tag("p", x) for x in [set_aside(result)] if x]
    return [*contents, table(*snr_table(result))] if result.sizes.get("candidate") else contents


def mergers(result: xr.Dataset) -> list[Content]:
    """Return the rate against redshift, the evidence by SNR, the candidates and the loud peaks."""
    contents: list[Content] = [tag("p", x) for x in [reach(result)] if x]
    if "rate_by_redshift" in result:
        contents += [
            table(answer_rows(result)),
            picture(plot_rate(result), "The merger rate against redshift"),
        ]
    contents += evidence_by_snr(result)
    if result.sizes.get("candidate"):
        contents.append(table(*candidate_table(result)))
        contents.append(note("A probability is against noise and glitches, at the median rate."))
    if "loud_snr" in result:
        wanted = (result["loud_second_snr"] > 0) | result["loud_catalogued"].astype(bool)
        loud = result[[name for name in result if result[name].dims == ("loud",)]].isel(loud=wanted)
        rows = [
            [
                f"{x.loud_gps_time:.2f}",
                f"{x.loud_snr:.1f}",
                f"{x.loud_second_snr:.1f}",
                f"{x.loud_chirp_mass:.1f}",
                "yes" if x.loud_catalogued else "no",
            ]
            for x in loud.to_dataframe().itertuples()
        ]
        header = ["GPS time", "SNR", "second detector's SNR", "chirp mass (M☉)", "catalogued"]
        summary = tag(
            "summary",
            f"The {len(rows):,} peaks set aside that two detectors show, or a catalogue lists",
        )
        contents += [tag("details", summary, table(rows, header))] * bool(rows)
    return contents


def checks(result: xr.Dataset) -> list[Content]:
    """Return DSI's checks of its own answer."""
    if not (rows := check_rows(result)):
        return []
    contents: list[Content] = [table(rows, ["check", "found", ""])]
    if "peaks_above" in result:
        contents += [
            picture(plot_peaks(result), "The number of peaks against their strength"),
            note(
                "The slides show what noise alone gives. If the rest of the peaks are mergers, the "
                "data follow the slides plus the fitted population. Without enough injections, "
                "that curve is rough, and ends where the slides run out of peaks."
            ),
        ]
    return [
        *contents,
        picture(plot_splits(result), "The rate from parts of the data, and at other thresholds"),
        note(
            "Rates are local, with 90% intervals for fixed masses and evolution. Light "
            "and heavy mergers divide at a chirp mass of 41 M☉ at the detector, and include the "
            "loud ones."
        ),
    ]


def loudest(result: xr.Dataset) -> list[Content]:
    """Return the evidence against time, and the table of the loudest segments."""
    if "segment_ln_bayes_factor" not in result:
        return []
    contents: list[Content] = [
        picture(plot_evidence(result), "Each segment's evidence for a burst, against time"),
        table(loudest_rows(result), ["GPS start (s)", "ln B", "probability of a burst"]),
    ]
    if result.attrs["form"] == "robust":
        contents.append(
            note(
                "A segment's ln B is from its cross-power alone, so glitches that coincide can "
                "score highly. The probability allows for that."
            )
        )
    if "combined" in result.attrs:
        contents.append(note("Each segment keeps the values that its own job gave it."))
    return contents


def slides(result: xr.Dataset) -> list[Content]:
    """Return the background from time slides."""
    if "slide_ln_bayes_factor" not in result:
        return []
    count = result.sizes["slide"]
    text = (
        f"The search was repeated {count:,} times with the detectors shifted in time, so that no "
        f"signal is coincident. The p-value of ln B is {float(result['p_value']):.2g}"
    )
    if "loudest_p_value" in result:
        text += f", and that of the loudest segment {float(result['loudest_p_value']):.2g}"
    text += f". The least that these slides can give is {1 / (1 + count):.2g}."
    text += " They hold the masses and the evolution fixed." * ("shape_weight" in result)
    return [
        tag("p", text),
        picture(plot_slides(result), "The search's ln B against those of the time slides"),
    ]


def time_used(result: xr.Dataset) -> list[Content]:
    """Return the time that was searched, and the time that was dropped with the reasons."""
    attrs = result.attrs
    if "sources" in attrs:
        return []
    used = attrs["n_segments"] * attrs["segment_duration"]
    text = f"{attrs['n_segments']:,} segments of {attrs['segment_duration']:g} s were searched"
    if "span_start" in result:
        count = result.sizes["span"]
        text += (
            f", in {count:,} unbroken stretch{'es' * (count > 1)} from GPS "
            f"{float(result['span_start'].min()):.14g} to {float(result['span_end'].max()):.14g}"
        )
    times = {"searched": used}
    for reason, seconds in recorded(attrs, "seconds_dropped", {}).items():
        times[f"dropped: {reason}"] = seconds
    # The spectra's attributes still count the segments that a selection has since left out.
    if (left_out := attrs.get("seconds_used", used) - used) > 1e-6:
        times["dropped: in the spectra, but not selected"] = left_out
    total = sum(times.values())
    rows = [[name, f"{time:,.10g}", f"{time / total:.1%}"] for name, time in times.items()]
    contents: list[Content] = [tag("p", text + "."), table(rows, ["time", "seconds", "fraction"])]
    gates = recorded(attrs, "auto_gates", {})
    if counts := ", ".join(f"{len(own):,} in {name}" for name, own in gates.items() if own):
        contents.append(note(f"Loud glitches that were gated: {counts}."))
    return contents


_LEFT_OUT = "They would pass for faint bursts, so SSI leaves those bins out if it has any others."


def noise(result: xr.Dataset) -> list[Content]:
    """Return each detector's power against its noise, and its level, drift and glitches."""
    if "noise_ratio" not in result:
        return [tag("p", "This result records no checks of the noise.")]
    text = (
        "Mean power over the noise that the search assumed, in a sample of the segments. It should "
        "stay near 1; lines, glitches and loud bursts raise it."
    )
    if result.attrs.get("noise_estimate") in ("local", "stationary"):
        text += (
            " This noise was estimated from the same data, so the curves may lie closer to 1 than "
            "the band suggests, and in a short run exactly on it."
        )
    contents: list[Content] = [
        picture(plot_noise_ratio(result), "Power over noise, against frequency"),
        note(text),
    ]
    if bands := recorded(result.attrs, "uneven_bins"):
        contents.append(
            tag(
                "p",
                f"Spectral lines make the noise uneven at {in_words(bands)}. " + _LEFT_OUT,
            )
        )
    if "noise_level" not in result:
        return contents
    header = ["detector", "level", "drift between segments"]
    columns = [
        result["noise_detector"].values.tolist(),
        [f"{level:.3f}" for level in result["noise_level"].values],
        [f"{drift:.1%}" if drift > 0 else "none seen" for drift in result["noise_drift"].values],
    ]
    text = (
        "The level is a typical segment's power over the noise, given as 1 unless it clearly "
        "differs. Drift shows only in many segments."
    )
    if "glitch_rate" in result:
        header.append("segments with a glitch")
        columns.append([f"{100 * rate:.2g}%" for rate in result["glitch_rate"].values])
        text += (
            " The robust form allows for all three. Its glitch rate is fitted, and with fewer than "
            "some thousands of segments is largely the prior's."
        )
    return [*contents, table(zip(*columns, strict=True), header), note(text)]


def coherence(result: xr.Dataset) -> list[Content]:
    """Return each baseline's coherence, its lines, and their notch list."""
    if "coherence" not in result:
        return []
    text = (
        "In independent noise, n times the coherence is exponential with mean 1. A background "
        "raises it smoothly; a line that the detectors share stands above its neighbours."
    )
    each = Coherence.of(result).resolutions()
    if each[0].width[0] * result.attrs["segment_duration"] > 1.5:
        text += " Only coarse bins were available, in which a dense comb looks like a background."
    elif len(each) > 1:
        fraction = each[0].n_segments.sum() / each[-1].n_segments.sum()
        text += (
            f" The full resolution covers {fraction:.1%} of the data, and coarse bins all of it."
        )
    figure = picture(plot_coherence(result), "The coherence of each baseline, against frequency")
    if "line_name" not in result:
        return [tag("p", "No coherent line was found."), figure, note(text)]
    shifts = [f"{shift:.1f}" for shift in result["line_shift"].values]
    rows = zip(result["line_name"].values.tolist(), shifts, strict=True)
    listing = tag("div", tag("pre", notch_list(result)), class_="scroll")
    return [
        figure,
        note(text),
        table(rows, ["coherent line", "largest shift of the estimate (sigma)"]),
        tag("details", tag("summary", "The notch list, to save and give to --notches"), listing),
    ]


def warnings(result: xr.Dataset) -> list[Content]:
    """Return the warnings that the search gave."""
    messages = recorded(result.attrs, "warnings", [])
    if not messages:
        return [tag("p", "The search gave none.")]
    return [tag("p", message, class_="warning") for message in messages]


# The inputs and the settings of a result, under the names that a user gave them by.

# The attribute that records each argument, with the argument's name if it differs, and its unit.
_SETTINGS = {
    **dict.fromkeys(["run", "blind", "method", "form", "detectors", "colocated", "band"], ""),
    "segment_duration": "s",
    **dict.fromkeys(["coarse_grain", "noise_estimate", "autogate", "template", "dsi_settings"], ""),
    "notches": "Hz",
    "uneven_bins": "Hz",
    **dict.fromkeys(["keep", "veto", "gates", "resolved", "resolved_snr", "population"], ""),
    "population_samples": "",
    **dict.fromkeys(["alpha", "spectrum"], ""),
    "f_ref": "Hz",
    "hubble_constant": "km/s/Mpc",
    **dict.fromkeys(["calibration_error", "n_slides", "sampler", "resolution"], ""),
}
_ARGUMENTS = {"noise_estimate": "noise", "template": "templates", "n_slides": "slides"}
_FILES = {"inputs": "Input files", "combined": "Results that were combined"}
_LONGEST = 12  # items of a list that are shown unasked


def _text(value: Any) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{k} = {_text(v)}" for k, v in value.items() if k != "kind")
        return f"{value['kind']}({pairs})" if "kind" in value else pairs
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > _LONGEST else ""
        return "[" + ", ".join(map(_text, value[:_LONGEST])) + more + "]"
    if isinstance(value, float):
        # GPS times need all their digits.
        return f"{value:.14g}" if 1e5 < abs(value) < 1e10 else f"{value:.6g}"
    return str(value)


def _prior(prior: Mapping[str, Any]) -> str:
    if prior["kind"] in PRIOR_NAMES:
        return f"{PRIOR_NAMES[prior['kind']]}, {prior['minimum']:.3g} to {prior['maximum']:.3g}"
    if prior["kind"] == "DeltaFunction":
        return f"fixed at {prior['peak']:.3g}"
    if prior["kind"] == "UniformRadius":
        return f"the outer radius is uniform, out to {prior['depth']:g} inner radii"
    return "tabulated" if prior["kind"] == "Interped" else _text(dict(prior))


def _changed(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return `fields` without what is unset, and with only the unusual fields of any binaries."""
    usual = asdict(BinaryPopulation())
    own = {
        name: {k: x for k, x in value.items() if usual.get(k) != x}
        if isinstance(value, dict)
        else value
        for name, value in fields.items()
    }
    return {name: x for name, x in own.items() if x is not None and x != {} and x != []}


def _settings(attrs: Mapping[str, Any]) -> dict[str, str]:
    shown = {name: attrs[name] for name in _SETTINGS if name in attrs}
    shown["colocated"] = "yes" if attrs.get("colocated") else None
    if shown.get("spectrum", {}).get("kind") == "PowerLaw":
        del shown["spectrum"]  # which alpha says
    elif shown.get("alpha") == "none":
        del shown["alpha"]
    if shown.get("alpha") == 2 / 3:
        shown["alpha"] = "2/3"
    if "autogate" in shown:
        shown["autogate"] = f"above SNR {shown['autogate']:g}" if shown["autogate"] else "off"
    if "population" in shown:
        shown["population"] = _changed(shown["population"])
    rows = {
        _ARGUMENTS.get(name, name): f"{_text(value)} {_SETTINGS[name]}".rstrip()
        for name, value in shown.items()
        if value is not None and not (name == "resolution" and value == 1)
    }
    # The user's own attributes.
    return rows | {name: _text(value) for name, value in attrs.items() if name not in OF_RESULTS}


def inputs_and_settings(result: xr.Dataset) -> list[Content]:
    """Return the files that were searched, the arguments, the priors and the versions."""
    attrs = {str(name): decoded(value) for name, value in result.attrs.items()}
    contents: list[Content] = []
    saved = [
        x
        for x in (attrs.get("spectra"), result.encoding.get("source"))
        if x not in (None, "the Dataset")
    ]
    for title, paths in [
        *((x, attrs.get(name)) for name, x in _FILES.items()),
        ("Saved files", saved),
    ]:
        if isinstance(paths, list) and paths:
            listed = tag("ul", *(tag("li", tag("code", str(path))) for path in paths))
            if len(paths) > _LONGEST:
                listed = tag("details", tag("summary", f"{len(paths):,} files"), listed)
            contents += [tag("h3", title), listed]
    described = attrs["priors"]
    if "shape_weight" in result and (rate := rate_prior(result.attrs)):
        described = {"merger_rate": rate}  # since each sample has its own omega_burst
    priors = {parameter_named(name).label: _prior(x) for name, x in described.items()}
    if "shape_weight" in result:
        priors["masses and evolution"] = f"{result.sizes['shape']} equally likely samples"
    contents += [tag("h3", "Settings"), table(_settings(attrs).items())]
    contents += [tag("h3", "Priors"), table(priors.items())]
    for title in ("Simulation", "Versions"):
        if isinstance(group := attrs.get(title.lower()), dict):
            rows = table((name, _text(value)) for name, value in _changed(group).items())
            contents.append(tag("details", tag("summary", title), rows))
    if command := attrs.get("command_settings"):
        shown = tag("div", tag("pre", str(command)), class_="scroll")
        contents.append(tag("details", tag("summary", "The command's flags, for --config"), shown))
    return contents
