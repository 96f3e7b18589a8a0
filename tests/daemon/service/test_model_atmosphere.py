"""The service at a station that launches no sondes."""

from datetime import timedelta

from hsrl_daemon.config import parse_config
from hsrl_processing.formats.toml import read_toml
from tests.daemon.service.test_folder import LIDAR, FolderStation
from tests.processing.formats.test_model_profiles import cloudnet
from tests.support import simulated
from tests.support.made_up import NOON


async def test_each_block_takes_the_model_hour_that_is_nearest_when_it_is_made(tmp_path):
    site = FolderStation(tmp_path)
    (models := tmp_path / "models").mkdir()
    cloudnet(models / "first.nc", NOON.replace(hour=0))
    sections = read_toml(simulated.site_file(LIDAR, tmp_path, max_range_m=6000))
    sections["digitizer"] = {"model": "folder", "path": "share"}
    sections["storage"] = {"directory": "data", "low_space_gb": 0}
    site.config = parse_config(sections | {"atmosphere": {"sounding": "models"}}, tmp_path)

    async def measure(hours):
        (block,) = simulated.blocks(LIDAR, NOON + timedelta(hours=hours), 1, shots=1200)
        made = len(site.products)
        site.write(block.profiles[0])
        await site.until(lambda: len(site.products) > made)

    async with site.running():
        await measure(-11)
        cloudnet(models / "second.nc", NOON.replace(hour=0) + timedelta(days=1))
        await measure(15)
    first, second = (product.provenance.atmosphere for product in site.products)
    assert "first.nc" in first and "01:00" in first
    assert "second.nc" in second and "03:00" in second
