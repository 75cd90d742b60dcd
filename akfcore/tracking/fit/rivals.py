"""Other explanations of a stretch, which the fit cannot reach by changing one shock at a time."""

from typing import Any

import numpy as np

from akfcore.tracking.kalman import workspace as ws

# Innovations are a misfit if their sum of squares is this many sigmas too large.
_MISFIT_SIGMAS = 3.0


def misfits_from(space: ws.Workspace, index: int) -> bool:
    """Whether the latest fit leaves a misfit from this sample on."""
    cells = space.clock[0]["cells"]
    steps = space.trace.steps[:cells][space.trace.cells["start"][:cells] >= index]
    squares, terms = np.sum(steps["innovation"] ** 2 * steps["weight"]), np.sum(steps["weight"] > 0)
    return bool(squares > terms + _MISFIT_SIGMAS * np.sqrt(2 * terms))


def with_pairs_parted(shocks: Any, anchor: int) -> Any:
    """Two landings a few readings apart also fit as one jump, with a glitch for each reading between them.

    Returns the shocks with each such run replaced by two jumps, or None if there is no such run.
    """
    if np.count_nonzero(shocks["kind"] == ws.GLITCH) < 2:
        return None
    runs = np.split(shocks, np.flatnonzero(np.diff(shocks["index"]) > 1) + 1)
    parted = [_parted(run) if len(run) > 2 and run["index"][0] >= anchor else run for run in runs]
    return np.concatenate(parted) if sum(map(len, parted)) < len(shocks) else None


def _parted(run: Any) -> Any:
    jumps = run[run["kind"] != ws.GLITCH]
    if jumps["kind"].tolist() != [ws.JUMP]:
        return run
    pair = np.repeat(jumps, 2)
    pair["index"], pair["id"][1] = run["index"][[0, -1]], 0
    pair["size"] /= 2
    pair["variance"] = pair["size"] ** 2 + pair["variance"]
    return pair


def with_pairs_merged(shocks: Any, firsts: Any) -> Any:
    """The shocks with one jump in place of each pair that begins at `firsts`, midway between the two."""
    merged = shocks.copy()
    merged["index"][firsts] += 1
    merged["size"][firsts] += shocks["size"][firsts + 1]
    return np.delete(merged, firsts + 1)


def close_pairs(shocks: Any, anchor: int, turn: int) -> Any:
    """The first of each two jumps with one reading between them, which may be a single jump half done.

    Pairs that share a jump come in different turns, 0 and 1.
    """
    is_jump = (shocks["kind"] == ws.JUMP) & (shocks["index"] >= anchor)
    firsts = np.flatnonzero(is_jump[:-1] & is_jump[1:] & (np.diff(shocks["index"]) == 2))
    return firsts[shocks["index"][firsts] // 2 % 2 == turn]
