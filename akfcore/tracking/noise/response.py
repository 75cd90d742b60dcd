"""Learning a log's response from its largest steps.

The differences of the readings round each step are whitened, so that the step is a pulse in white noise. A
response is fitted to all those pulses at once, each with a size and an onset of its own. A slow log's
readings are first averaged in bins, and times here are in those.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from akfcore.tracking.model.channel import LogChannel
from akfcore.tracking.model.components import difference_gain
from akfcore.tracking.model.description import Response
from akfcore.tracking.model.layout import Array
from akfcore.tracking.noise.steps import Steps, large_steps

_BINS_PER_RISE, _TABLE_POINTS = 8, 2048
# A loop with a shorter time constant than this many samples follows at once.
_FASTEST = 0.1
_DAMPINGS = 0.1, 5.0
# What a parameter must gain, in twice the log-likelihood.
_PER_PARAMETER = 12.0
# A fit ends when a round gains less than this, in the same unit.
_CONVERGED, _MOST_ROUNDS = 1.0, 20
# A response that only the noise or the user vouches for may be off by this share of a jump, at any sample.
UNSEEN_ERROR, STATED_ERROR, MOST_ERROR = 0.01, 0.003, 0.3
# The fit takes a moving average as it is, but the filter has Padé's fraction, which is off by this, rms.
_PADE_ERROR = 0.003

# By the names of Response's fields, the logarithms of those that are fitted.
_Logs = dict[str, float]


def response_from_steps(steps_hz: Array, channel: LogChannel) -> Response | None:
    """`steps_hz` are the differences of successive readings, or zero. None if no step is large enough.

    A stated response is kept, and only its error is measured.
    """
    steps = large_steps(steps_hz, math.sqrt(12 * channel.rounding_hz2))
    if steps is None:
        return None
    stack = _Stack(steps_hz, steps, channel)
    bin_s = stack.samples_per_bin * channel.interval_s
    if channel.response.source == "stated":
        found = channel.response
        fit = stack.fit(found.scaled(1 / bin_s), {})
    else:
        fit = stack.best_fit(channel.averaged / stack.samples_per_bin)
        found = replace(fit.response.scaled(bin_s), source="steps")
    error = max(stack.error(fit), _PADE_ERROR if found.window_s else 0.0) if found.time_s else 0.0
    return replace(found, error=error, steps=len(steps.places))


class _Fit(NamedTuple):
    """The arrays are by step. Costs are twice the negative log-likelihood."""

    response: Response
    logs: _Logs
    onsets: Array
    sizes_hz: Array
    residuals: Array
    costs: Array


class _Stack:
    """The whitened readings round each of the largest steps, as far as the next step."""

    def __init__(self, steps_hz: Array, steps: Steps, channel: LogChannel) -> None:
        self.samples_per_bin = each = max(steps.rise // _BINS_PER_RISE, 1)
        self._rise, before = steps.rise / each, steps.before // each - 1
        bins = before + steps.clear // each
        self._length, self._before = int(bins.max()), before
        self._used = np.arange(self._length) < bins[:, None]
        self._counts = bins.astype(float)
        indices = steps.places[:, None] + np.arange(-(before + 1) * each, (self._length - before) * each)
        readings_hz = np.cumsum(steps_hz)[np.minimum(indices, len(steps_hz) - 1)]
        changes_hz = np.diff(readings_hz.reshape(len(bins), -1, each).mean(axis=2))
        self._whitener = _whitener(channel, each, self._length)
        self._windows = self._whitened(changes_hz)
        # The drift, with the steps that are too small to see, is what the readings do before a step.
        self._drift = self._whitened(np.ones(self._length))
        self._variance = 1.0

    def _whitened(self, changes_hz: Array) -> Array:
        result: Array = changes_hz @ self._whitener * self._used
        return result

    def _changes(self, response: Response, onsets: Array) -> Array:
        """What a unit step at each onset adds to each bin."""
        times, table = _step_table(response, self._length, self.samples_per_bin)
        if not response.gated and self.samples_per_bin == 1:
            onsets = np.floor(onsets)
        return np.diff(np.interp(np.arange(-1, self._length) - onsets[:, None], times, table))

    def _at(self, response: Response, logs: _Logs, onsets: Array) -> _Fit:
        """With the best sizes and drift."""
        pulses = self._whitened(self._changes(response, onsets))
        windows, drift = _without(self._windows, pulses), _without(self._drift, pulses)
        rate = np.median(_dot(windows, drift) / (_dot(drift, drift) + 1e-300))
        sizes_hz = _dot(self._windows - rate * self._drift, pulses) / (_dot(pulses, pulses) + 1e-300)
        residuals = windows - rate * drift
        # Near χ² for a good fit, and growing only slowly for a window that a second step has spoilt.
        costs = 2 * self._counts * np.log(0.5 + 0.5 * self._squares(residuals))
        return _Fit(response, logs, onsets, sizes_hz, residuals, costs)

    def _squares(self, residuals: Array) -> Array:
        result: Array = _dot(residuals, residuals) / (self._counts * self._variance)
        return result

    def _likeliest_onsets(self, response: Response) -> Array:
        reach = min(1.5 * self._rise + 1, self._before)
        # None lies on a sample, where the pulse has a kink that would hold it.
        onsets = self._before - 1 + (np.arange(-round(4 * reach), round(4 * reach)) + 0.5) / 4
        pulses = self._changes(response, onsets) @ self._whitener
        gains = (self._windows @ pulses.T) ** 2 / (self._used @ pulses.T**2 + 1e-300)
        result: Array = onsets[gains.argmax(axis=1)]
        return result

    def fit(self, base: Response, logs: _Logs) -> _Fit:
        """Gauss–Newton rounds on the parameters in `logs`, the drift, and each step's size and onset."""
        response = self._response(base, logs)
        fit = self._at(response, logs, self._likeliest_onsets(response))
        for _ in range(_MOST_ROUNDS):
            was, (changes, shifts) = fit, self._newton_step(base, fit)
            for share in 1, 0.3, 0.1:
                logs = {name: was.logs[name] + share * change for name, change in changes.items()}
                trial = self._with_best_onsets(base, logs, was.onsets + share * shifts)
                if trial.costs.sum() < was.costs.sum():
                    fit = trial
                    break
            if was.costs.sum() - fit.costs.sum() < _CONVERGED:
                break
        return fit

    def _with_best_onsets(self, base: Response, logs: _Logs, onsets: Array) -> _Fit:
        """A pulse has a kink where its onset passes a sample, and an onset can be stuck at one."""
        response = self._response(base, logs)
        fit, afresh = (self._at(response, logs, each) for each in (onsets, self._likeliest_onsets(response)))
        better = afresh.costs < fit.costs
        return self._at(response, logs, np.where(better, afresh.onsets, onsets)) if better.any() else fit

    def _newton_step(self, base: Response, fit: _Fit) -> tuple[_Logs, Array]:
        """The changes of the parameters and of the onsets."""
        small, changes = 1e-3, self._changes(fit.response, fit.onsets)
        pulses = self._whitened(changes)

        def slope(response: Response, onsets: Array) -> Array:
            moved = self._whitened(self._changes(response, onsets) - changes)
            return _without(moved * fit.sizes_hz[:, None] / small, pulses)

        timing = slope(fit.response, fit.onsets + small)
        rivals = [self._response(base, fit.logs | {name: log + small}) for name, log in fit.logs.items()]
        shared = np.array([*(slope(rival, fit.onsets) for rival in rivals), _without(self._drift, pulses)])
        # What a step's own onset can take up says nothing of the parameters.
        weights = 1 / np.sqrt(1 + self._squares(fit.residuals))[:, None]
        design = (_without(shared, timing) * weights).reshape(len(shared), -1)
        # One unit of information on each logarithm keeps those still that the steps say nothing of.
        normal = design @ design.T + np.diag([self._variance] * len(rivals) + [1e-300])
        solution = np.linalg.solve(normal, design @ (fit.residuals * weights).ravel())
        solution /= max(np.abs(solution[:-1]).max(initial=0), 1.0)
        information = _dot(timing, timing) + self._variance / self._rise**2
        shifts = _dot(fit.residuals - np.tensordot(solution, shared, 1), timing) / information
        return dict(zip(fit.logs, solution.tolist(), strict=False)), shifts

    def _luck(self, fit: _Fit) -> float:
        """A size or an onset that is sharply fixed had to be hit by luck (Occam's factor)."""
        pulses = self._changes(fit.response, self._before + np.linspace(0, 1, 9)) @ self._whitener
        information = float(_dot(pulses, pulses).mean())
        # How far the pulse's shape moves as its onset crosses one bin.
        path = np.linalg.norm(_without(pulses[1:], pulses[:-1]), axis=1).sum() * fit.response.gated
        return float(np.log(information * (1 + (fit.sizes_hz * path) ** 2 / self._variance / math.tau)).sum())

    def _response(self, base: Response, logs: _Logs) -> Response:
        values = {name: math.exp(log) for name, log in logs.items()}
        for name in values.keys() & {"time_s", "lag_s", "window_s"}:
            values[name] = min(max(values[name], _FASTEST / self.samples_per_bin), self._length)
        if "damping" in values:
            # A tail that outlasts the windows could not be told from a smaller step.
            longest = max(self._length / (4 * values["time_s"]), 1.0)
            values["damping"] = min(max(values["damping"], _DAMPINGS[0]), _DAMPINGS[1], longest)
        return replace(base, **values)  # type: ignore[arg-type]

    def best_fit(self, window: float) -> _Fit:
        """Among loops of the first to the third order, and moving averages over about `window` if known."""

        def fit(**start: float) -> _Fit:
            return self.fit(Response(), {name: math.log(value) for name, value in start.items()})

        def cost(fit: _Fit) -> float:
            return float(fit.costs.sum() + self._luck(fit) + _PER_PARAMETER * len(fit.logs))

        first = fit(time_s=self._rise / 2.7)
        # The noise's model may still be far off. The readings before the steps show by how much.
        quiet = first.residuals[:, : max(self._before - math.ceil(self._rise), 1)]
        self._variance = max(float(np.median(np.abs(quiet)) / 0.6745) ** 2, 1e-6) if quiet.size > 20 else 1.0
        time = max(first.response.time_s, 0.3)
        lagging = fit(time_s=0.6 * time, damping=0.8)
        # A PI loop that overshoots, and one with a slow tail.
        leading = min(
            (fit(time_s=2 * zeta * time, damping=zeta, lead_s=4 * zeta**2 * time) for zeta in (0.7, 1.5)),
            key=cost,
        )
        at_once = [fit(), self.fit(Response(gated=False), {})]
        rivals = [*at_once, fit(time_s=first.response.time_s), lagging, leading]
        second = min(lagging, leading, key=cost)
        if cost(second) <= min(map(cost, rivals)):
            rivals.append(self.fit(Response(), second.logs | {"lag_s": math.log(0.2 * time)}))
            if second is lagging:
                rivals.append(fit(time_s=2 * time, damping=1.1, lead_s=4 * time, lag_s=0.3 * time))
            # A window delays a step by half its length.
            delay = 2 * (lagging.response.damping or 1) * lagging.response.time_s
            rivals.append(fit(time_s=0.3 * delay, window_s=window or 1.6 * delay))
        best = min(rivals, key=cost)
        # Now the spoilt windows can be told, and they are left out.
        squares = self._squares(best.residuals)
        self._keep(squares <= np.median(squares) * (1 + 3 * np.sqrt(2 / self._counts)))
        # They favoured slow tails, which is what a second step looks like.
        finalists = [*at_once, *[rival for rival in sorted(rivals, key=cost) if rival.logs][:3]]
        return min((self.fit(rival.response, rival.logs) for rival in finalists), key=cost)

    def _keep(self, which: np.ndarray) -> None:
        self._windows, self._drift = self._windows[which], self._drift[which]
        self._used, self._counts = self._used[which], self._counts[which]

    def error(self, fit: _Fit) -> float:
        """The blur, as a share of a jump, that covers what the steps share and the response lacks."""
        settling = max(fit.response.settling_s, 1)
        ages = np.arange(math.ceil(3 * settling) + 1)
        columns = np.minimum(np.ceil(fit.onsets).astype(int)[:, None] + ages, self._length - 1)
        # Each whitened value is a misfit in units of what the noise adds in one bin.
        shares = fit.residuals / np.diag(self._whitener) / fit.sizes_hz[:, None]
        common = np.median(np.take_along_axis(shares, columns, axis=1), axis=0)
        noise_hz = math.sqrt(self._variance) / self._whitener[-1, -1]
        chance = 1.25 * noise_hz / (np.median(np.abs(fit.sizes_hz)) * math.sqrt(len(columns)))
        # The blur fades as the response settles, and a misfit may be twice its sigma.
        needed = (np.abs(common) - 3 * chance) * np.exp(ages / settling) / 2
        return min(float(max(needed.max(), chance / 2)) / math.sqrt(self.samples_per_bin), MOST_ERROR)


@lru_cache(maxsize=16)
def _step_table(response: Response, bins: int, each: int) -> tuple[Array, Array]:
    """Times after a unit step, and the mean of the `each` readings that end at each."""
    per_bin = math.ceil(_TABLE_POINTS / bins)
    times = np.arange((bins + 1) * per_bin) / per_bin
    table = response.step(times) if response.time_s else np.minimum(times * each, 1)
    readings = np.bincount((np.arange(each) * per_bin / each).round().astype(int))
    return times, np.convolve(table, readings / each)[: len(times)]


def _whitener(channel: LogChannel, each: int, length: int) -> Array:
    """The matrix that whitens a row of the changes between means of `each` readings.

    It is triangular, so that a window can be cut short at any place.
    """
    points = 8 * length * each
    frequencies = np.maximum(np.arange(points // 2 + 1), 0.3) / points
    passed = difference_gain(frequencies * each) ** 2 / (each**2 * difference_gain(frequencies))
    covariance = np.fft.irfft(channel.spectrum(frequencies, resolution=2 / points) * passed)[::each]
    covariance[0] *= 1 + 1e-9
    lags = np.abs(np.arange(length) - np.arange(length)[:, None])
    return np.linalg.inv(np.linalg.cholesky(covariance[lags])).T.astype(float)


def _dot(first: Array, second: Array) -> Array:
    result: Array = np.einsum("...i,...i", first, second)
    return result


def _without(rows: Array, others: Array) -> Array:
    """Each row, less the multiple of its own row of `others` that fits it best."""
    result: Array = rows - others * (_dot(rows, others) / (_dot(others, others) + 1e-300))[..., None]
    return result
