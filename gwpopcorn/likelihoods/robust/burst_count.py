"""The factor through which confirmed bursts measure the duty cycle and the amplitudes.

With D the fraction of a population's bursts that pass the test of the module `confirmation`,

    ln F = sum_confirmed ln(G + xi B) + n_unconfirmed ln(1 - xi D).

A loud confirmed segment's conditional ratio is divided out of F, lest its amplitude count twice.
The robust form is multiplied by ``F / max F``. That is at most 1, so it cannot add false alarms.
The maximum is over xi and `omega_burst` whatever their priors, so F has nodes of its own.
Where a population's masses and redshifts fix `omega_burst`, it is over xi alone.
See docs/method.md, "Counting loud bursts".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.mixture import Evidence, ln_mixture
from gwpopcorn.likelihoods.robust.confirmation import CoherenceTest
from gwpopcorn.numerics.compiled import compiled
from gwpopcorn.numerics.interpolation import ORDER, Axis, from_scale, lagrange, to_scale
from gwpopcorn.schema import FloatArray

__all__ = ["BurstCount", "BurstCounter"]


@dataclass(frozen=True)
class BurstCounter:
    """Gives a batch's part of ln F, (spectrum, `omega_burst`, duty cycle).

    Parameters
    ----------
    level
        Sets the noise of a batch to the level that the search takes it to have.
    axes
        The nodes in `omega_burst` and in the duty cycle.
    evidence, ln_unconfirmed
        For each spectrum: what gives G and B on those nodes, before and after tempering; and
        ``ln(1 - xi D)``.
    """

    test: CoherenceTest
    level: Callable[[Batch], Batch]
    axes: tuple[Axis, Axis]
    evidence: Sequence[Callable[[Batch], tuple[Evidence, Evidence]]]
    ln_unconfirmed: FloatArray

    def __call__(self, batch: Batch) -> FloatArray:
        confirmed = self.test.confirmed(batch, self.level)
        table = (len(batch) - len(confirmed)) * self.ln_unconfirmed
        xi = self.axes[1].values
        for row, evidence in zip(table, self.evidence if len(confirmed) else (), strict=False):
            found, tempered = evidence(confirmed)
            # G + xi B is (1 + xi) times the usual mixture with the weight xi / (1 + xi).
            row += ln_mixture(found.ln_noise, found.ln_signal, xi / (1 + xi))
            row += len(confirmed) * np.log1p(xi)
            if (loud := found.ln_noise > self.test.settings.tempering_onset).any():
                row -= tempered.take(loud).ln_likelihood(xi)
        return table


@compiled
def _at_point(
    table: FloatArray, rows: FloatArray, columns: FloatArray, x: float, y: float
) -> float:
    across, along = np.ones(min(ORDER, len(rows))), np.empty(ORDER)
    row = lagrange(rows, min(max(x, rows[0]), rows[-1]), across) if len(rows) > 1 else 0
    column = lagrange(columns, min(max(y, columns[0]), columns[-1]), along)
    total = 0.0
    for i in range(len(across)):
        for j in range(ORDER):
            total += across[i] * along[j] * table[row + i, column + j]
    return min(total, 0.0)


@dataclass(frozen=True)
class BurstCount:
    """ln F of some data: a `table`, (spectrum, `omega_burst`, duty cycle), on `axes`."""

    axes: tuple[Axis, Axis]
    table: FloatArray

    def on(self, axes: tuple[Axis, Axis]) -> FloatArray:
        """Return ln F on other nodes."""
        rows, columns = (old.matrix(new.values) for old, new in zip(self.axes, axes, strict=True))
        return rows @ self.table @ columns.T

    @cached_property
    def _nodes(self) -> tuple[FloatArray, ...]:
        return tuple(to_scale(axis.scale, axis.values) for axis in self.axes)

    def _peak(self, table: FloatArray) -> float:
        """Return the maximum of one table's interpolant, by closing in on it."""
        x, y = self._nodes
        y, reach = np.linspace(y[0], y[-1], 8 * len(y)), y[1] - y[0]
        for _ in range(4):
            rows, columns = (
                axis.matrix(from_scale(axis.scale, points))
                for axis, points in zip(self.axes, (x, y), strict=True)
            )
            fine = rows @ table @ columns.T
            i, j = divmod(int(fine.argmax()), len(y))
            x = np.linspace(x[max(i - 1, 0)], x[min(i + 1, len(x) - 1)], 9)
            y, reach = y[j] + reach * np.linspace(-1, 1, 65), reach / 4
        return float(fine.max())

    @cached_property
    def _normalised(self) -> FloatArray:
        return np.array([table - self._peak(table) for table in self.table])

    def ln_factor(
        self,
        spectra: FloatArray,
        omega_burst: FloatArray,
        duty_cycle: FloatArray,
        order: int = ORDER,
    ) -> FloatArray:
        """Return ln(F / max F), (spectrum, `omega_burst`, `duty_cycle`).

        `spectra` is the matrix that interpolates between the table's spectra.
        """
        rows = self.axes[0].matrix(omega_burst, order)
        columns = self.axes[1].matrix(duty_cycle, order)
        table = np.tensordot(spectra, rows @ self._normalised @ columns.T, 1)
        # A duty cycle of 0 is the noise hypothesis itself.
        return np.minimum(table, 0) * (duty_cycle > 0)

    def ln_factor_at(self, ln_omega_burst: float, logit_duty_cycle: float) -> float:
        """Return `ln_factor` at one point of a table with one spectrum, in microseconds."""
        rows, columns = self._nodes
        return _at_point(self._normalised[0], rows, columns, ln_omega_burst, logit_duty_cycle)
