"""The finder with another function in the place of `search.examine`. It skips no block."""

from sbldoa.audio.finder import AudioFinder
from sbldoa.audio.long_term import background
from sbldoa.audio.points import points_of


class StepwiseFinder(AudioFinder):
    def __init__(self, plan, weights, examine):
        super().__init__(plan, weights)
        self._examine = examine

    def prepare(self, model_error):
        return None

    def _search(self, searcher, request, spectra, mask):
        values, order = spectra.values, searcher.tables.whitening.order
        block = spectra.power, spectra.health.rms, spectra.padded
        points = points_of(searcher.weighting, values, order, *block, mask)
        background.add(searcher.background, points, len(spectra.power) - spectra.padded)
        return self._examine(searcher, points), None
