"""The compiled kernel against its NumPy twin, and both against dense least squares."""

import numpy as np
import pytest

from akfcore import Block, Detector
from akfcore.mode import Line
from akfcore.tracking.estimator import Estimator
from akfcore.tracking.fit.changes import in_place_of
from akfcore.tracking.front.intake import Intake
from akfcore.tracking.kalman import twin
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.kalman.beliefs import first_belief
from akfcore.tracking.ledger import Ledger
from akfcore.tracking.model import components
from akfcore.tracking.model import layout as at
from akfcore.tracking.model.channel import channel_of
from akfcore.tracking.model.description import LogNoise, Noise, Response
from akfcore.tracking.model.model import Model
from benchmarks.trials import Rig

LINES = tuple(Line(frequency_hz=hz, rms_hz=0.5, width_hz=1e-5) for hz in (0.0011, 0.0023, 0.0031))
LOGS = {
    "counter": LogNoise(Noise(counter_hz2=1, reading_hz2=0.5, wander_hz2_per_s=1e-3)),
    "loop": LogNoise(Noise(white_hz2_s=4, flicker_hz2=0.3, reading_hz2=1), Response(2.0, 0.6, 1.0)),
    "over 16 states": LogNoise(Noise(reading_hz2=1, flicker_hz2=0.3, lines=LINES), Response(3.0)),
}
each_log = pytest.mark.parametrize("log", LOGS.values(), ids=LOGS)


def estimator_after(log, jumps, threshold=40):
    """Two modes, with a missing reading and a gap of five samples."""
    time_s = np.delete(np.arange(600.0), range(100, 105))
    readings_hz = np.random.default_rng(1).normal(0, 1, (2, len(time_s)))
    for onset_s in jumps:
        age = np.maximum(time_s - onset_s, 0)
        readings_hz += 15 * (-np.expm1(-age / log.response.time_s) if log.response.time_s else age > 0)
    readings_hz[1, 50] = np.nan
    model = Model([channel_of(log, 1.0, "frequency")] * 2, Detector(threshold=threshold))
    estimator = Estimator(model, Ledger(), [])
    samples = Intake([None] * 2, "frequency").convert(Block(time_s, readings_hz, kind="frequency"))
    estimator.feed(samples, np.empty((5, len(time_s))), 0)
    return estimator


def cells_of(estimator, mode, spans):
    """The twin's cells for these (start, width), with the estimator's jumps, and its first belief."""
    space, size = estimator.space, len(estimator.model.spaces[mode].names)
    matrices, vectors = (
        space.tables.matrices[mode, :, :, :size, :size],
        space.tables.vectors[mode, :, :, :size],
    )
    priors = {s["index"]: (s["prior_size"][mode], s["prior_variance"][mode]) for s in estimator.shocks}
    cells = []
    for start, width in spans:
        elapsed = int(space.series.ticks[start])
        level = at.CELL_LEVELS + (elapsed - 1).bit_length() if elapsed else int(width).bit_length() - 1
        step = matrices[0 if elapsed else level]
        transition, noise = np.eye(size), np.zeros((size, size))
        for _ in range(elapsed or 1):
            transition = step[at.TRANSITION] @ transition
            noise = (
                step[at.TRANSITION] @ noise @ step[at.TRANSITION].T
                + step[at.SLOW_NOISE]
                + step[at.SIGNAL_NOISE]
            )
        valid = space.series.details["valid"][mode, start]
        reading = space.series.readings[mode, start : start + width].mean() if valid else None
        jump = vectors[level, at.JUMP_MEAN], matrices[level, at.JUMP_SPREAD]
        cells.append(twin.Cell(transition, noise, *jump, reading, priors.get(start)))
    return cells, np.zeros(size), first_belief(estimator.model)[mode, :size, :size]


def fitted(log, mode):
    estimator = estimator_after(log, [200.4, 350.7])
    estimator._fit_from(0, ramps=False)
    trace, count = estimator.space.trace, estimator.clock["cells"]
    assert set(estimator.shocks["kind"]) == {ws.JUMP}
    assert len(set(trace.cells["width"][:count])) > 2
    return estimator, *cells_of(estimator, mode, trace.cells[["start", "width"]][:count].tolist())


@each_log
@pytest.mark.parametrize("mode", [0, 1])
def test_the_kernel_filters_and_smooths_as_its_twin(log, mode):
    estimator, cells, m, P = fitted(log, mode)
    steps, m, P = twin.filter_cells(cells, m, P)
    b, a, sizes = twin.smooth(cells, steps)
    space, count, size = estimator.space, len(cells), len(m)
    scores, own = space.trace.scores[:count, ws.JUMP, mode], space.trace.steps[:count, mode]
    for ours, twins in [
        (own["innovation"], [step.innovation for step in steps]),
        (own["weight"], [step.weight for step in steps]),
        (space.belief[mode, :size, :size], P),
        (space.belief[mode, space.belief.shape[2], :size], m),
        (scores["projection"], b),
        (scores["information"], a),
        (estimator.shocks["size"][:, mode], [sizes[n][0] for n in sorted(sizes)]),
        (estimator.shocks["variance"][:, mode], [sizes[n][1] for n in sorted(sizes)]),
    ]:
        np.testing.assert_allclose(ours, twins, rtol=1e-6, atol=1e-7)


@each_log
def test_a_lane_of_the_live_filter_is_its_twin_s(log):
    estimator = estimator_after(log, [], threshold=1e9)
    estimator = Estimator(estimator.model, Ledger(), [])
    estimator.clock["live_width"] = 1
    block = Block(np.arange(100.0), np.random.default_rng(1).normal(0, 1, (2, 100)), kind="frequency")
    estimator.feed(Intake([None] * 2, "frequency").convert(block), np.empty((5, 100)), 0)
    cells, m, P = cells_of(estimator, 1, [(start, 1) for start in range(100)])
    steps = twin.filter_cells(cells, m, P)[0]
    lanes = [lane for lane, onset in enumerate(estimator.space.lane_onsets) if onset > 0]
    assert len(lanes) > 8
    for lane in lanes:
        expected = twin.follow_onset(cells, steps, estimator.space.lane_onsets[lane])
        assert estimator.space.lanes[1, -2:, lane] == pytest.approx(expected, rel=1e-6, abs=1e-9)


def least_squares(cells, P):
    """The readings, their covariance without the jumps' sizes, and what a unit jump in each cell adds."""
    count, covariance = len(cells), np.zeros((len(cells), len(cells)))
    effects, with_readings = np.zeros((2, len(P), count))
    jumps = np.zeros((count, count))
    for n, cell in enumerate(cells):
        P = cell.F @ P @ cell.F.T + cell.Q + (cell.prior[0] ** 2 * cell.S if cell.prior else 0)
        effects, with_readings = cell.F @ effects, cell.F @ with_readings
        effects[:, n], with_readings[:, n] = cell.d, P[at.READING]
        jumps[n], covariance[n] = effects[at.READING], with_readings[at.READING]
    whitener = np.linalg.inv(np.linalg.cholesky(np.tril(covariance) + np.tril(covariance, -1).T))
    readings, jumps = whitener @ [cell.reading for cell in cells], whitener @ jumps

    def solve(onsets):
        design = jumps[:, onsets]
        errors = np.linalg.inv(design.T @ design)
        sizes = errors @ design.T @ readings
        return sizes, errors, sizes @ design.T @ readings

    return solve


@each_log
def test_the_fit_s_sizes_and_gains_are_those_of_dense_least_squares(log):
    estimator, cells, _, P = fitted(log, 0)
    solve, onsets = least_squares(cells, P), [n for n, cell in enumerate(cells) if cell.prior]
    sizes, errors, explained = solve(onsets)
    shocks, scores = estimator.shocks, estimator.space.trace.scores[:, ws.JUMP, 0]
    assert shocks["size"][:, 0] == pytest.approx(sizes, rel=1e-3)
    assert shocks["variance"][:, 0] == pytest.approx(np.diag(errors), rel=5e-3)
    assert shocks["with_previous"][1, 0] == pytest.approx(errors[0, 1], abs=5e-3 * errors[0, 0])
    for n in range(onsets[0] + 1, onsets[1]):
        score = scores.view(np.recarray)[n]
        first, second = shocks.view(np.recarray)
        added = score.projection**2 / score.information
        assert added == pytest.approx(solve([*onsets, n])[2] - explained, rel=0.05, abs=0.05)
        for shock, others, is_previous in (first, onsets[1:], True), (second, onsets[:1], False):
            as_plain = type("Shock", (), {name: shock[name] for name in ("size", "variance")})
            moved = in_place_of.py_func(as_plain, score, 0, is_previous)[0]
            # The wide prior is not quite flat, which is worth a tenth or so.
            assert moved == pytest.approx(solve([*others, n])[2] - explained, rel=0.02, abs=0.2)


BEAM = Rig()


@pytest.mark.parametrize(
    ("mode", "interval_s", "kind"),
    [
        (BEAM.mode.replace(flicker=3e-7, wander_hz2_per_s=50), BEAM.interval_s, "iq"),
        *((log, 1.0, "frequency") for log in LOGS.values()),
    ],
)
def test_the_state_space_has_the_spectrum_that_the_learner_fits(mode, interval_s, kind):
    channel = channel_of(mode, interval_s, kind)
    step = Model([channel], Detector()).tables.matrices[0, 0]
    frequencies = np.geomspace(1e-4, 0.3, 30)
    density = components.spectrum(
        step[at.TRANSITION], step[at.SLOW_NOISE] + step[at.SIGNAL_NOISE], frequencies
    )
    assert density == pytest.approx(channel.spectrum(frequencies), rel=0.1)


def test_the_model_s_flicker_has_the_density_of_its_plateau():
    channel = channel_of(LogNoise(Noise(flicker_hz2=4)), 1.0, "frequency")
    frequencies = np.geomspace(1e-5, 1e-2, 20)
    assert channel.spectrum(frequencies) == pytest.approx(4 / (4 * np.log(2) * frequencies), rel=0.06)
