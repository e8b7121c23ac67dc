"""The order in which a GPU can solve with a multifrontal factor V^T D V.

Substitution takes one unknown after another. But fronts of the same height in the tree do not
depend on each other, and within a front the inverse of its triangle takes all the pivots at once.
So V^-1 is a product of one matrix for each height, and those have no more entries than V. This is
the partitioned inverse of Alvarado & Schreiber (1993). `fronts` explains the terms, and
`imaging/gpu/factor.cu` does the arithmetic.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.sparse.fronts import BLOCK, ROW, TILE, Fronts
from casa_lensmodel.numerics.sparse.protocol import Levels


def levels_of(values: np.ndarray, inverse_pivots: np.ndarray, fronts: Fronts) -> Levels:
    """Return the `Levels` of the factor whose V has those stored `values`."""
    slots, first_slots, member_starts, members = fronts
    heights = _heights(first_slots, member_starts, members)
    order = np.argsort(heights, kind="stable")
    jobs, level_starts = _jobs(order, heights, first_slots, member_starts, members)
    table = [first_slots[:-1], np.diff(first_slots), member_starts[:-1], np.diff(member_starts)]
    return Levels(
        values=values,
        layout={"ROW": ROW, "TILE": TILE},
        row_starts=_row_starts(first_slots, member_starts),
        inverse_pivots=inverse_pivots,
        slots=slots,
        members=members,
        fronts=np.column_stack(table).astype(np.int32),
        jobs=jobs,
        level_starts=level_starts,
    )


@compiled
def _heights(first_slots: np.ndarray, member_starts: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the height of each front: one more than that of any front whose members it takes."""
    nfronts = len(first_slots) - 1
    heights = np.zeros(nfronts, np.int64)
    least_heights = np.zeros(first_slots[-1] + 1, np.int64)  # by slot
    for front in range(nfronts):
        for slot in range(first_slots[front], first_slots[front + 1]):
            heights[front] = max(heights[front], least_heights[slot])
        for slot in members[member_starts[front] : member_starts[front + 1]]:
            least_heights[slot] = max(least_heights[slot], heights[front] + 1)
    return heights


@compiled
def _jobs(
    order: np.ndarray,
    heights: np.ndarray,
    first_slots: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a job for each member of each front, and where the jobs of each height start.

    `order` lists the fronts by height. The members that only pad a front get no job.
    """
    padding_slot = first_slots[-1]
    jobs = np.empty((len(members), 2), np.int32)
    level_starts = np.zeros(heights[order[-1]] + 2, np.int64)
    count = 0
    for front in order:
        for place in range(member_starts[front + 1] - member_starts[front]):
            if members[member_starts[front] + place] < padding_slot:
                jobs[count, 0] = front
                jobs[count, 1] = place
                count += 1
        level_starts[heights[front] + 1] = count
    return jobs[:count], level_starts


@compiled
def _row_starts(first_slots: np.ndarray, member_starts: np.ndarray) -> np.ndarray:
    """Return where the row of each slot would start among the values, if none were left out."""
    starts = np.empty(first_slots[-1], np.int64)
    at = 0
    for front in range(len(first_slots) - 1):
        ntiles = (member_starts[front + 1] - member_starts[front]) // ROW
        for i in range(0, first_slots[front + 1] - first_slots[front], BLOCK):
            at -= i // ROW * TILE  # The tiles left of the diagonal are not stored.
            for k in range(BLOCK):
                starts[first_slots[front] + i + k] = at + k * ROW
            at += ntiles * TILE
    return starts
