import tomllib

import pytest

from hsrl_daemon.config import parse_config
from hsrl_drivers.simulated import Flaws
from hsrl_processing.errors import ConfigError
from tests.support.paths import ROOT


def flaws(**keys):
    sections = tomllib.loads((ROOT / "config" / "simulated.toml").read_text())
    sections["simulation"] |= {"flaws": keys} if keys else {}
    return Flaws(**parse_config(sections, ROOT / "config").simulation.flaws.model_dump())


def test_the_site_file_sets_the_flaws_and_has_none_by_default():
    assert flaws() == Flaws()
    assert flaws(zero_bin=8, outgoing_pulse="absent") == Flaws(zero_bin=8, outgoing_pulse="absent")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"molecular_gain_error": 3}, r"simulation\.flaws\.molecular_gain_error.* 0\.5"),
        ({"filter_leek": 0.1}, "did you mean filter_leak"),
        ({"outgoing_pulse": "none"}, "absent"),
    ],
)
def test_a_wrong_flaw_is_refused_by_name(keys, message):
    with pytest.raises(ConfigError, match=message):
        flaws(**keys)
