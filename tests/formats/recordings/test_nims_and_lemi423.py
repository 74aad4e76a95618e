import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mtwatch.model.errors import InputError
from tests.support.drafts import drafted, raw_per_field
from tests.support.formats import START_S, assert_holds, field, joined, read, saved
from tests.support.loggers import NIMS_HEADER, b423_bytes, nims_blocks


def save_nims(folder, blocks):
    pytest.importorskip("mt_io")
    return saved(folder / "DATA.BIN", NIMS_HEADER.encode() + b"".join(blocks))


def test_nims_gives_the_counts_times_and_responses_that_mt_io_finds(tmp_path):
    counts = field(8 * 300) * 4
    path = save_nims(tmp_path, nims_blocks(counts, (10, 200)))
    reference = pytest.importorskip("mt_io.nims").NIMS(path)
    reference.read_nims()
    config, _ = drafted(tmp_path, path)
    site, whole = config.sites["A07"], joined(read(path, config))
    assert_holds([whole], counts, 8)
    assert_array_equal(whole.values, reference.ts_data.to_numpy().T)
    assert whole.first == 8 * reference.ts_data.index[0].timestamp()
    for channel, dipole_m in (("hy", 1), ("ex", 106)):
        stages = reference.get_channel_response(channel, dipole_m).filters_list
        expected = np.prod([stage.complex_response(np.array([0.7])) for stage in stages])
        assert_allclose(raw_per_field(site, channel, 0.7), expected)
    assert_allclose([site.azimuth_deg(name, START_S) for name in ("hx", "ey")], [8.1, 88.1])


def test_nims_gaps_and_repeats_move_no_sample(tmp_path, caplog):
    counts = field(8 * 900) * 4
    blocks = nims_blocks(counts, (10, 200, 700))
    blocks[100] *= 2
    blocks[120] = blocks[120][:77]
    blocks[150:155] = [b""] * 5
    blocks[300:556] = [b""] * 256  # which the counter cannot show
    for first, stop in ((120, 121), (150, 155), (200, 700)):
        counts[:, 8 * first : 8 * stop] = np.nan
    assert_holds(read(save_nims(tmp_path, blocks)), counts, 8)
    assert "244 seconds lie between fixes that disagree" in caplog.text


def test_nims_without_a_fix_is_refused(tmp_path):
    with pytest.raises(InputError, match="no GPS fix"):
        read(save_nims(tmp_path, nims_blocks(field(80) * 4, ())))


@pytest.mark.parametrize(("rate_hz", "tick"), [(1000, 1), (250, 1), (500, 2)])
def test_lemi423_gives_voltages_at_the_rate_of_its_ticks(rate_hz, tick, tmp_path):
    values = field(2 * rate_hz + 7)
    data = b423_bytes(values, rate_hz, tick)
    data = data[: 1024 + 30 * 20] + data[1024 + 30 * 23 :] + bytes(45)
    values[:, 20:23] = np.nan
    path = saved(tmp_path / "A" / f"{START_S}.B423", data)
    config, text = drafted(tmp_path, path.parent)
    assert_holds(read(path, config), values, rate_hz)
    assert config.sites["A"].latitude == -34.5
    assert 'ex is in uV; give it units = "uV" and dipole_m' in text
