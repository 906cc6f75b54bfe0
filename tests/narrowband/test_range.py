import numpy as np
import pytest

from sbldoa import Array, estimate
from sbldoa.geometry.directions import unit_vectors
from sbldoa.narrowband.ml.likelihood import correlated
from tests.support.audio import are_at
from tests.support.snapshots import (
    channel_errors,
    near_field_bound,
    near_vectors,
    snapshots,
    vectors,
)

LINE, RING = Array.line(16, 0.5), Array.ring(16, 1.2)


def near(array, azimuth_deg, range_m, elevation_deg=0.0, snr_db=20, seed=0, **options):
    places_m = np.atleast_2d(unit_vectors(azimuth_deg, elevation_deg)) * np.c_[range_m]
    return snapshots(np.random.default_rng(seed), near_vectors(array, places_m), snr_db, **options)


@pytest.mark.parametrize(("array", "elevation_deg", "range_m"), [(LINE, None, 12), (RING, 30, 4)])
def test_ranges_reach_the_bound_and_match_their_error_bars(array, elevation_deg, range_m):
    blocks = (near(array, 70, range_m, elevation_deg or 0, 10, seed) for seed in range(50))
    found = [estimate(Y, array, 1.0, range_m=(2, 40)).sources[0] for Y in blocks]
    bound_deg, bound_m = near_field_bound(array, 70, elevation_deg, range_m, 10, 50)
    errors = np.array([(s.azimuth_deg - 70, s.range_m - range_m) for s in found])
    assert np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx([bound_deg, bound_m], rel=0.25)
    assert np.median([s.range_std_m for s in found]) == pytest.approx(bound_m, rel=0.2)


@pytest.mark.parametrize(
    "options", [{}, {"coherent": True}, {"n_snapshots": 1, "snr_db": 35}], ids=str
)
def test_two_sources_get_a_range_each(options):
    result = estimate(near(LINE, [60, 110], [8, 15], **options), LINE, 1.0, range_m=(2, 40))
    assert are_at(result.sources, 60, 110, within_deg=0.3)
    assert sorted(s.range_m for s in result.sources) == pytest.approx([8, 15], rel=0.1)
    assert result.warnings == []


def test_two_sources_in_one_direction_are_resolved_by_range():
    result = estimate(near(LINE, [90, 90], [6, 25]), LINE, 1.0, range_m=(2, 40))
    assert sorted(s.range_m for s in result.sources) == pytest.approx([6, 25], rel=0.1)


def test_an_arrays_error_widens_the_ranges_error_bar():
    Y = near(LINE, 80, 10, snr_db=40) * channel_errors(np.random.default_rng(0), 16, 0.5, 5)
    [source] = estimate(Y, LINE, 1.0, range_m=(2, 40)).sources
    assert abs(source.range_m - 10) < 3 * source.range_std_m < 1.5


def test_an_unresolved_range_is_absent_and_explained():
    far = snapshots(np.random.default_rng(0), vectors(LINE, 70.0), 10)
    for Y, reason in (far, "cannot tell the range"), (near(LINE, 70, 30), "farther"):
        result = estimate(Y, LINE, 1.0, range_m=(2, 10))
        assert are_at(result.sources, 70, within_deg=0.2)
        assert "range_m" not in result.sources[0].to_dict()
        assert reason in result.warnings[0]


@pytest.mark.parametrize("snr_db", [0, 15, 40])
@pytest.mark.parametrize("n_snapshots", [1, 50])
@pytest.mark.parametrize(("array", "range_m"), [(LINE, 6), (LINE, 12), (LINE, 40), (RING, 2.5)])
def test_a_near_source_does_not_split_unwarned(array, range_m, n_snapshots, snr_db):
    result = estimate(near(array, 80, range_m, 0, snr_db, n_snapshots=n_snapshots), array, 1.0)
    assert len(result.sources) <= 1 or result.warnings


@pytest.mark.parametrize("range_m", [19, 38])
def test_side_waves_too_weak_to_show_their_coherence_are_no_sources(range_m):
    line = Array.line(20, 0.5)
    for seed in range(30):
        result = estimate(near(line, 60 + 2 * seed, range_m, 0, 10, seed), line, 1.0)
        assert len(result.sources) == 1 and "curved" in result.warnings[0]


def test_a_far_weaker_neighbour_is_not_taken_for_curvature():
    line = Array.line(20, 0.5)
    for seed in range(10):
        pair = vectors(line, np.array([80.0, 88.0])) * [1, 0.1]
        result = estimate(snapshots(np.random.default_rng(seed), pair, 10), line, 1.0)
        assert are_at(result.sources, 80, 88, within_deg=1.5) and not result.warnings


def test_a_fit_of_many_nearly_equal_directions_is_rejected_and_does_not_overflow():
    """A source beside a long line leads to such fits."""
    gram, angles = np.triu(np.full((64, 64), 1.001 + 0j), 1), np.zeros(32)
    gram += gram.T + np.eye(64)
    results = np.zeros(33), angles, np.zeros((32, 32)), np.zeros((32, 32), complex)
    assert correlated(gram, gram, 64, 64.0, *results) == np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"range_m": (5, 1)}, "near to far"),
        ({"range_m": (0, 1)}, "range_m must be"),
        ({"range_m": 3}, "pair"),
        ({"method": "music"}, 'needs the method "sbl"'),
        ({"array": RING.replace(body="sphere")}, "free air"),
    ],
)
def test_bad_input(changes, message):
    given = {"Y": np.ones((16, 3)), "array": RING, "wavelength_m": 1.0, "range_m": (2, 9)}
    with pytest.raises(ValueError, match=message):
        estimate(**given | changes)
