"""Several searches for a free-form PSF, ranked by their evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.solver.optimize.image_step import PRIOR_PENALTY
from napari_blinddeconv.solver.optimize.pyramid import Level
from napari_blinddeconv.solver.search.echoes import Echoes
from napari_blinddeconv.solver.search.evidence import Evidence
from napari_blinddeconv.solver.search.paths import best_path
from napari_blinddeconv.solver.search.searches import Refit, Search, polished

# Each search's first and last weight of the data, its prior's penalty, and its PSF step.
_PLAIN = Refit(whitening=math.inf, smoothing=0.3, pruning=0, floor=0.03)
_GENTLE = replace(_PLAIN, pruning=3, floor=0.015)
EDGES = Search(18, 120, PRIOR_PENALTY, _PLAIN)
_INK = replace(EDGES, refit=replace(_PLAIN, whitening=0.3), ink=1.0)
# Further searches with the leader's kind of prior. The first runs in a cropped support; the rest until two agree.
_MORE_EDGES = (
    Search(8, 55, PRIOR_PENALTY, _PLAIN),
    replace(EDGES, refit=_GENTLE, patience=0.5),
    Search(35, 200, 0.025, _PLAIN),
    Search(12, 85, PRIOR_PENALTY, _PLAIN, patience=1),
)
_MORE_INK = (
    replace(_INK, ink=0.7),
    replace(_INK, refit=_PLAIN, ink=0.8, patience=0.7),
    replace(_INK, refit=_PLAIN, patience=0.7),
    replace(_INK, ink=0.6, patience=1),
)
# Similarities between two searches' PSFs. Under the first, all the further searches run; from the second on, no
# third search is needed; over the last, a quick effort stops.
_AGREED = 0.8
_CONVINCING = 0.85
_ROUGHLY_AGREED = 0.5
# The factor by which the support grows if the winner fills it.
_WIDENING = 1.6
# Views of up to this many pixels can afford full schedules and restarts.
_CHEAP = 300**2
# The deviations by which the winner and its mirror image are smoothed before searches restart from them.
_RESTART_SMOOTHINGS = 2.5, 1.5
# On fresh shakes, this weight of clear echoes' match ranks best. A path is sought up to three times, while the winner
# has under these shares of the best possible match. It must then win by that much, since it is partly random.
_ECHO_WEIGHT = 0.4
_EXPLAINED = 0.87, 0.9, 0.9
_HANDICAP = 0.01
# Saturation bends the echoes. Between these seen shares of the view, their weight doubles.
_SEEN = 0.85, 0.97
# On `levin` and `shake`, further searches add nothing to a winner with this share of that match, and at least that one.
_BORNE_OUT, _CLEAR = 0.94, 0.6


@dataclass(frozen=True, eq=False)
class Entry:
    cost: float
    match: float  # with the image's echoes
    psf: Array
    search: Search
    is_independent: bool  # not if it began from the echoes, or in a support that was cropped around the leader


class Contest:
    """`support` grows up to `limit` if the winner fills it."""

    def __init__(self, problem: BlindProblem, support: Shape, limit: Shape, echoes: Echoes | None) -> None:
        self._problem = problem
        self.support = support
        self._limit = limit
        self.evidence = Evidence(problem, support)
        self.ranked: list[Entry] = []
        self._echoes = echoes
        self.wholly_seen = float(np.interp(problem.view.seen.mean(), _SEEN, (0, 1)))
        self._found: dict[tuple[Search, Shape], Entry] = {}

    @property
    def agreement(self) -> float:
        """The similarity of the winner to the nearest other entry that is independent of it."""
        winner, *others = self.ranked
        return max((psfs.similarity(winner.psf, other.psf) for other in others if other.is_independent), default=0.0)

    def run(self) -> None:
        self._from_no_blur()
        echoes = self._echoes
        if not echoes or self._problem.effort < 1:
            return
        for seed, enough in enumerate(_EXPLAINED if echoes.are_plain and self.wholly_seen else _EXPLAINED[:1]):
            if max(self.ranked[0].match, 0) >= enough * echoes.ceiling:
                return
            self._from_echoes(echoes, seed)

    def _from_echoes(self, echoes: Echoes, seed: int) -> None:
        """Searches that grow a PSF from no blur stall on long shakes, dense textures and saturated lights."""
        path = psfs.despeckled(best_path(echoes, seed), 0.02)
        search = replace(self.ranked[0].search, hurried=True)
        turns = path, np.flip(path)
        self._rank(cores.mapped(partial(self._refined, search), turns))
        if self.wholly_seen:  # a search can lose a path's faint parts
            self._rank(cores.mapped(partial(self._judged, search=search, is_independent=False), turns))

    def _from_no_blur(self) -> None:
        effort = self._problem.effort
        if effort == 1 and self._echoes and not self._problem.view.background.bare:
            self._enter((EDGES, self.support), (_MORE_EDGES[1], self.support))
            if self._is_settled(self._echoes):
                self._merged()
                return
            # The contest starts over, since ink is judged against the plain search. A spare core works ahead.
            ahead = self._cropped(_MORE_EDGES[0]) if cores.to_spare() else []
            self._find((_INK, self.support), *ahead)
            self.ranked = []
        self._enter((EDGES, self.support), (_INK, self.support))
        best = self.ranked[0]
        if psfs.fills_support(best.psf, self.support) and self.support != self._limit:
            self.support = tuple(map(min, psfs.scaled_support(self.support, _WIDENING), self._limit))
            self._found.clear()
            self._enter((best.search, self.support))
        inked = self._problem.view.background.bare or bool(self.ranked[0].search.ink)
        for_cropped, *others = _MORE_INK if inked else _MORE_EDGES
        if effort < 1 and self.agreement > _ROUGHLY_AGREED:
            return
        searches = []
        # On thin lines, two searches can agree on a PSF that is too small, so a third always runs.
        if effort > 1 or self.agreement < _CONVINCING or inked:
            searches.append((others[0], self.support))
        self._enter(*searches, *self._cropped(for_cropped))
        if effort > 1 or (effort == 1 and self.agreement < _AGREED):
            self._enter(*((search, self.support) for search in others[1:]))
        unsure = inked or self.agreement < _CONVINCING
        if effort > 1 or (effort == 1 and unsure and self._problem.view.values.size <= _CHEAP):
            self._restart(_INK if self._problem.view.background.bare else EDGES)

    def _is_settled(self, echoes: Echoes) -> bool:
        """Whether two searches agree on a PSF that clear echoes bear out. On thin lines, both can be wrong alike."""
        winner = self.ranked[0]
        is_borne_out = winner.match > max(_BORNE_OUT * echoes.ceiling, _CLEAR)
        return is_borne_out and self.agreement > _CONVINCING and not psfs.fills_support(winner.psf, self.support)

    def _merged(self) -> None:
        """The two PSFs' errors differ, so their mean is entered too."""
        winner, second = self.ranked
        shape = np.maximum(winner.psf.shape, second.psf.shape).tolist()
        mean = (psfs.resized(winner.psf, shape) + aligned(second.psf, winner.psf, shape)) / 2
        self._rank([self._judged(mean, winner.search, is_independent=True)])

    def _restart(self, plain: Search) -> None:
        """Searches from no blur can all stall on one piece of a path, or on its mirror image."""
        winner = self.ranked[0]
        smooth, mirrored = (ndimage.gaussian_filter(np.pad(winner.psf, 8), width) for width in _RESTART_SMOOTHINGS)
        first, second = partial(self._entry, winner.search, self.support), partial(self._entry, plain, self.support)
        self._rank(cores.both(lambda: first(smooth), lambda: second(np.flip(mirrored))))

    def _cropped(self, search: Search) -> list[tuple[Search, Shape]]:
        """`search` in a support cropped around the leader, since long edges leave streaks where there is room.

        A quick effort does without.
        """
        if self._problem.effort < 1:
            return []
        tight = (int(1.2 * n + 4) | 1 for n in psfs.extent(self.ranked[0].psf))
        return [(search, tuple(map(min, tight, self.support)))]

    def _enter(self, *searches: tuple[Search, Shape]) -> None:
        """A search is ranked only once, or it would agree with itself."""
        self._find(*searches)
        entries = (self._found[search] for search in searches)
        self._rank([entry for entry in entries if entry not in self.ranked])

    def _find(self, *searches: tuple[Search, Shape]) -> None:
        """Run those of the searches that have not yet run."""
        new = [search for search in searches if search not in self._found]
        self._found.update(zip(new, cores.mapped(lambda each: self._entry(*each), new), strict=True))

    def _rank(self, entries: Sequence[Entry]) -> None:
        self.ranked = sorted([*self.ranked, *entries], key=lambda each: each.cost)
        heartbeat.show(self.ranked[0].psf)

    def _is_hurried(self, search: Search) -> bool:
        """Whether to shorten the schedule. Thin lines need all of it; edges gain only a little from it."""
        view = self._problem.view
        quick = self._problem.effort < 1
        if search.ink:
            return quick and not view.background.bare
        return quick or view.values.size > _CHEAP

    def _entry(self, search: Search, support: Shape, guess: Array | None = None) -> Entry:
        search = replace(search, hurried=self._is_hurried(search))
        psf = search.run(self._problem, support, guess)
        return self._judged(psf, search, is_independent=support == self.support)

    def _refined(self, search: Search, guess: Array) -> Entry:
        """On the finest level alone, since coarser ones would lose what the guess knows."""
        psf = search.refine(self._problem, Level(self._problem.view, (1.0, 1.0)), guess)
        entry = self._judged(psf, search, is_independent=False)
        return replace(entry, cost=entry.cost + _HANDICAP)

    def _judged(self, psf: Array, search: Search, is_independent: bool) -> Entry:
        psf = polished(self._problem, psf, self.support)
        match, clarity = (self._echoes.match(psf), self._echoes.ceiling**4) if self._echoes else (0.0, 0.0)
        cost = self.evidence.cost(psf, self.wholly_seen * clarity)
        return Entry(cost - _ECHO_WEIGHT * (1 + self.wholly_seen) * clarity * match, match, psf, search, is_independent)
