"""Pair the frames of two videos: by their order, not by their times."""

import itertools
from collections.abc import Iterator
from contextlib import closing

from .frames import Frame
from .streams import Hints, Say, frames_of


def paired_frames(
    paths: tuple[str, str], hints: Hints, max_pixels: int, say: Say
) -> Iterator[tuple[int, Frame, Frame]]:
    """Yield the prediction's frame number and both frames. Unequal lengths raise an error at the end."""
    offset = hints.frame_offset or 0
    skipped, starts = (max(-offset, 0), max(offset, 0)), None
    with (
        closing(frames_of(paths[0], hints, max_pixels, say)) as first,
        closing(frames_of(paths[1], hints, max_pixels, say)) as second,
    ):
        counts = [
            sum(1 for _ in itertools.islice(each, n))
            for each, n in zip((first, second), skipped, strict=True)
        ]
        paired = False
        for done, (y, x) in enumerate(itertools.zip_longest(first, second)):
            if y is None or x is None:
                left = 1 + sum(1 for _ in (first if x is None else second))
                counts = [counts[0] + done + left * (x is None), counts[1] + done + left * (y is None)]
                if offset and not done:
                    break
                if done and left <= abs(offset):
                    if counts[0] != counts[1]:
                        say(
                            f"{paths[0]} has {counts[0]} frames and {paths[1]} has {counts[1]}; "
                            "the frames without a partner are left out"
                        )
                    return  # a shifted video may be as long as its partner
                raise ValueError(
                    f"{paths[0]} has {counts[0]} frames, but its target {paths[1]} has {counts[1]}"
                )
            if y.time is not None and x.time is not None and y.tags.rate and x.tags.rate:
                starts = starts or (y.time, x.time)
                if abs(y.time - starts[0] - x.time + starts[1]) > 0.6 / max(y.tags.rate, x.tags.rate):
                    say(
                        f"{paths[0]} has {y.tags.rate:.5g} frames a second and {paths[1]} has "
                        f"{x.tags.rate:.5g}; their frames fall at different times, and are paired by order"
                    )
            paired = True
            yield skipped[0] + done, y, x
        if not paired:
            raise ValueError(f"a frame offset of {offset} leaves nothing of {paths[0]} and {paths[1]}")
