"""Episodes laid round a 24-hour dial, which needs neither dates nor an order of rows.

A sound diary of n days covers every time of day n times. Times are in seconds.

The cover is found by a sweep: each start adds 1 and each end takes 1 away, from the
number of episodes that run across midnight. It rises at an overlap and falls at a gap.
"""

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints

MINUTE, HOUR, DAY = 60, 3_600, 86_400


def is_an_hour(seconds: Ints) -> Bools:
    """Whether a stretch could be the hour of a change to or from summer time."""
    return np.abs(seconds - HOUR) <= MINUTE


def clocks_change(time: Ints) -> Bools:
    """Whether it is 01:00 or 02:00, when that hour starts."""
    return is_an_hour(time % DAY) | is_an_hour(time % DAY - HOUR)


class Dial:
    """How often each diary covers each time of day.

    A stretch of up to a minute, or the hour of summer time, counts as the one before.

    Parameters
    ----------
    diary : ndarray
        Each episode's diary, numbered from 0.
    begins, ends : ndarray
        Seconds since any midnight.
    season : ndarray, optional
        Whether the clocks may have changed during each episode, if dates are known.
    """

    def __init__(
        self, diary: Ints, begins: Ints, ends: Ints, season: Bools | None
    ) -> None:
        self._diary = diary.astype(np.int64)
        keys = np.tile(self._diary * DAY, 2) + np.append(begins, ends) % DAY
        steps = pd.Series(np.repeat([1, -1], len(diary))).groupby(keys).sum()
        steps = steps[steps != 0]
        keys = steps.index.to_numpy(np.int64)
        owner = keys // DAY
        following = np.where(
            owner == np.append(owner[1:], -1),
            np.roll(keys, -1),
            keys[np.searchsorted(owner, owner)] + DAY,
        )
        width = following - keys
        summer = is_an_hour(width) & (
            clocks_change(keys)
            if season is None
            else np.bincount(diary, season)[owner] > 0
        )
        midnights = np.bincount(diary, ends // DAY - begins // DAY)
        cover = midnights[owner] + steps.to_numpy().cumsum()
        kept = (width > MINUTE) & ~summer
        self._keys = keys[kept]
        self._cover = np.append(cover[kept], 0)

    def _at(self, diary: Ints, time: Ints) -> Ints:
        """How many episodes of each diary cover a time of day."""
        first, here, last = (
            np.searchsorted(self._keys, diary * DAY + offset)
            for offset in (0, time % DAY + 1, DAY)
        )
        return self._cover[np.where(here > first, here, last) - 1]

    def around(self, time: Ints) -> tuple[Ints, Ints]:
        """The cover just before and just after a time of each episode.

        The two are equal, and mean nothing, in a diary with no loose end.
        """
        return self._at(self._diary, time - 1), self._at(self._diary, time + MINUTE)

    def loose_ends(self) -> Ints:
        """For each episode, how often its diary fails to go on where it stopped."""
        owner = self._keys // DAY
        rises = np.maximum(self._cover[:-1] - self._at(owner, self._keys - 1), 0)
        return np.bincount(owner, rises, self._diary.max() + 1).astype(int)[self._diary]
