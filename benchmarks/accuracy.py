"""The tracker against the physical simulator, on several rigs: python -m benchmarks.accuracy"""

from akfcore import Tracker
from app.cli.output import print_table
from benchmarks.trials import Rig, false_alarms, jumps, quiet_but_busy, score, track

RIGS = {
    "A": Rig(),
    "B": Rig(1e8, 1e3, kd=0.3, h_over_tau=6),
    "C": Rig(1e5, 1e6, kd=0.02, h_over_tau=1e-3, tc_over_h=2),
    "D": Rig(1e6, 1e5, kd=3, h_over_tau=0.06, order=4),
    "E": Rig(4e7, 5e3, kd=1, h_over_tau=0.5, order=8, tc_over_h=2),
    "F": Rig(1e5, 1e6, kd=3, h_over_tau=1e-3, order=2),
}
# Sizes in linewidths, and whether the noise must be learnt.
CASES = {
    "0.01–0.1": ((0.01, 0.1), False),
    "0.5": ((0.5, 0.5), False),
    "1": ((1, 1), False),
    "0.004": ((0.004, 0.004), False),
    "0.01–0.1, learnt": ((0.01, 0.1), True),
}
_QUIET_SAMPLES, _EXPECTED_ALARMS = 100_000_000, 50


def main() -> None:
    rows = []
    for name, rig in RIGS.items():
        for case, ((low, high), learn) in CASES.items():
            linewidth_hz, count = rig.mode.linewidth_hz, 1000 if rig.judge < 10_000 else 200
            result = score(
                rig, *jumps(rig, count, (low * linewidth_hz, high * linewidth_hz), seed=2), learn=learn
            )
            ratios = (
                f"{ratio:.2f}" for ratio in (result.error_over_bound, result.error_over_limit, result.z_rms)
            )
            rows.append(
                (name, case, f"{result.found:.1%}", str(result.false), f"{result.coverage:.1%}", *ratios)
            )
    print_table(["Rig", "Linewidths", "Found", "False", "Band", "/ bound", "/ limit", "z rms"], rows)

    rows = []
    for name, rig in RIGS.items():
        _, events = track(Tracker([rig.mode], 1 / rig.interval_s), quiet_but_busy(rig, seed=2))
        rows.append(
            (name, str(len(events)), str(false_alarms(rig, _QUIET_SAMPLES, _EXPECTED_ALARMS, seed=2)))
        )
    print_table(["Rig", "Events in drift, steps and gaps", f"False alarms, {_EXPECTED_ALARMS} due"], rows)


if __name__ == "__main__":
    main()
