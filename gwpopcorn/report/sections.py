"""The sections of a report that give its findings. One with nothing to say is empty."""

import xarray as xr

from gwpopcorn.analysis.diagnostics.coherence import Coherence
from gwpopcorn.analysis.diagnostics.lines import notch_list
from gwpopcorn.io.joining import decoded
from gwpopcorn.parameters import parameter_named
from gwpopcorn.plots.coherence import plot_coherence
from gwpopcorn.plots.evidence import plot_evidence
from gwpopcorn.plots.posterior import plot_posterior
from gwpopcorn.plots.rate import plot_rate
from gwpopcorn.plots.slides import plot_slides
from gwpopcorn.plots.spectra import plot_noise_ratio
from gwpopcorn.report.markup import Content, note, picture, table, tag
from gwpopcorn.report.text import (
    candidate_table,
    loudest_rows,
    parameter_table,
    reach,
    set_aside,
    snr_table,
)

__all__ = [
    "coherence",
    "loudest",
    "mergers",
    "noise",
    "posteriors",
    "reach_and_evidence",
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
            remarks.append(f"Standard cross-correlation gives Ω_gw = {estimate:.3g} ± {sigma:.3g}.")
    if "ln_bayes_factor_error" in result:
        error = float(result["ln_bayes_factor_error"])
        remarks.append(f"The numerical error of ln B is about {error:.1g}.")
    if "samples" in result and "table" not in result:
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


def reach_and_evidence(result: xr.Dataset) -> list[Content]:
    """Return the rate against redshift, and the evidence by SNR."""
    contents: list[Content] = [tag("p", x) for x in (set_aside(result), reach(result)) if x]
    if "rate_by_redshift" in result:
        contents.append(picture(plot_rate(result), "The merger rate against redshift"))
    return [*contents, table(*snr_table(result))] if result.sizes.get("candidate") else contents


def mergers(result: xr.Dataset) -> list[Content]:
    """Return `reach_and_evidence`, the candidates, and the loud peaks that were set aside."""
    contents = reach_and_evidence(result)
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
    return [
        tag("p", f"{text}. The least that these slides can give is {1 / (1 + count):.2g}."),
        picture(plot_slides(result), "The unshifted data against the time slides"),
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
    for reason, seconds in decoded(attrs.get("seconds_dropped", {})).items():
        times[f"dropped: {reason}"] = seconds
    # The spectra's attributes still count the segments that a selection has since left out.
    if (left_out := attrs.get("seconds_used", used) - used) > 1e-6:
        times["dropped: in the spectra, but not selected"] = left_out
    total = sum(times.values())
    rows = [[name, f"{time:,.10g}", f"{time / total:.1%}"] for name, time in times.items()]
    contents: list[Content] = [tag("p", text + "."), table(rows, ["time", "seconds", "fraction"])]
    gates = decoded(attrs.get("auto_gates", {}))
    if counts := ", ".join(f"{len(own):,} in {name}" for name, own in gates.items() if own):
        contents.append(note(f"Loud glitches that were gated: {counts}."))
    return contents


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
    messages = decoded(result.attrs.get("warnings", []))
    if not messages:
        return [tag("p", "The search gave none.")]
    return [tag("p", message, class_="warning") for message in messages]
