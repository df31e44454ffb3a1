"""The constants of the robust form, each with its reason: docs/method.md, "The robust form".

None can cause a false alarm in noise that is flat within each bin, since each step looks at the
auto-powers alone or can only lower the likelihood. They decide how unbiased and how sensitive the
search is.
tests/ssi/test_settings.py measures what happens without each.
"""

from dataclasses import dataclass

__all__ = ["RobustSettings"]


@dataclass(frozen=True)
class RobustSettings:
    """The defaults are those of ``form="robust"``."""

    # Bins in which a spectral line makes the noise uneven.
    most_unevenness: float = 0.005
    """The excess variance of a bin's coherence above which it is left out. In O4's noise, the bins
    below this have under a twentieth of the total excess."""
    chance_unevenness: float = 1.0
    """That excess must also pass this over the number of groups of 32 segments that measure it.
    Gaussian noise gives a fortieth as much, and very glitchy noise up to a half."""

    # The noise level of each segment.
    burst_blind_level: bool = True
    """Measure it with weights orthogonal to a burst, whose tail would otherwise count as noise."""
    largest_drift: float = 4.0
    """In standard deviations of the drift. Anything further out is a glitch or a burst."""

    # The glitch model G, a mixture of excess-power spectra.
    glitch_energies: tuple[float, ...] = (
        *(12, 18, 27, 42, 70, 120, 220, 450),
        *(1e3, 2.5e3, 8e3, 3e4, 2e5, 3e6),
    )
    """sum_k M excess_k, or half the squared SNR: from barely visible to well past the autogate.
    The steps are finest where a glitch can be mistaken for a burst."""
    glitch_widths: tuple[tuple[int, float], ...] = ((12, 0.05), (6, 0.13), (3, 0.3))
    """How many Gaussian bumps in ln f have each width, as a fraction of the band; they tile it."""
    level_factors: tuple[float, ...] = (0.5, 0.7, 0.82, 0.9, 1.1, 1.2, 1.4, 2, 4)
    """Jumps of the whole spectrum, beyond ordinary drift."""
    prior_glitch_rate: float = 0.03
    """Of one detector's segments: about one glitch in two minutes."""
    prior_segments: float = 100
    """The prior's weight in the fit. It decides G in runs of minutes, and no longer in hours."""
    fitted_segments: int = 3072
    """The fit takes this many of the least Gaussian segments, and as many to stand for the rest."""
    iterations: int = 100
    """Of expectation-maximisation."""
    sparsity: float = 0.5
    """Segments taken off each component's count, as in variational Bayes. Without it, chance
    excesses in clean noise become faint glitches, and omega_gw comes out high."""
    counts_lost_bursts: bool = True
    """Normalise G to the segments without a glitch, since a burst beside one is lost."""

    # A PSD that was measured from the data themselves.
    corrects_self_inclusion: bool = True
    """The PSD includes the segment itself, which pulls every excess towards the mean."""
    stretched_range: tuple[float, float] = (0.2, 5.0)
    """Of auto-power over PSD. Beyond it, the estimate left the segment out as an outlier."""
    psd_refits: int = 2
    """Further fits of G, each with the faint bursts' mean power taken out of the PSD."""
    outlier_energy: float = 130.0
    """sum_k M P / N above which a burst is an outlier to the estimate, and so is not in the PSD."""
    negligible_energy: float = 0.3
    """A change in the bursts' sum_k M P / N in the PSD that is too small to refit for."""

    # Tempering, of loud bursts that are not quite of the model's shape.
    tempering_onset: float = 5.0
    """ln G from which a segment is loud. Gaussian noise passes it in under 1 of 150."""
    tempering_span: float = 9.0
    """e-folds in xi B over which its odds then stay level: the default prior's four decades."""
    tempering_reference: float = 0.1
    """`omega_burst` over `omega_max` of the fixed population from which they are counted."""

    # Counting.
    penalises_crowding: bool = True
    """Disfavour populations with more bursts than the auto-powers have candidates."""
    counts_confirmed_bursts: bool = True
    """Let the bursts that the cross-power confirms measure the duty cycle."""
    confirming_coherence: float = 8.0
    confirming_excess: float = 3.5
    """The thresholds on z and x. Higher ones leave bursts that are beyond doubt uncounted: with
    z > 16 alone, 30 of them can give an interval that spans a factor of 4. Lower ones let in
    noise, whose tail is not modelled."""
