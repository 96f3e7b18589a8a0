"""The virtual machine and its lidar. The emulators, a broker and a subscriber run on the host."""

import json
import re
import shutil
import subprocess
import tomllib
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from pathlib import Path

import tomli_w

from hsrl_drivers.clock import SystemClock
from hsrl_drivers.simulated.bench import Bench
from tests.soak.world import Subscriber, World
from tests.support.broker import Mosquitto
from tests.support.service import until
from tests.vm import page
from tests.vm.machine import ADAPTER_SERIAL_NUMBER, Machine

SITE = "mysite"
SITE_FILE = "/etc/hsrl/site.toml"
BLOCK_S, PROFILE_S = 30, 10
"""The guest needs about 10 s of its processor for a block."""
HOST_BROKER_PORT = 1884
"""Where the guest finds the host's broker. Its own is on 1883."""

_BINS = 1000
_DEVICE_TIMEOUT_S = 10.0
_LICEL_PORT, _FIRST_OTHER_PORT = 2055, 5025
_REPOSITORY = "/srv/hsrl.bundle"
_POLL_S = 3.0
"""Each question costs the guest a noticeable share of its processor."""

_OPERATOR = f"""
REPOSITORY={_REPOSITORY}
editor() {{ cat "/root/edited/${{1##*/}}" > "$1"; }}
# These two report by their exit status, so the test reads what they print.
trap 'case $BASH_COMMAND in "hsrl check "* | "hsrl status "*) ;; *) exit 1 ;; esac' ERR
PS4='+ $SECONDS s: '
set -x
"""
"""Stands in for the person at the keyboard, as does `yes`, which answers apt and chooses a password."""


class Station(World):
    """Its `folder` is on the host. `fetch_data` brings the guest's data there, as the ledger expects."""

    def __init__(self, folder, clock, bench, broker, subscriber, image, disk):
        super().__init__(folder, clock, bench, broker, subscriber)
        self.transmitter = bench.transmitter
        # The search for the line would take minutes at each start, so this laser stays on it by itself.
        self.transmitter.dbr.drift_ghz_per_h = 0.0
        self.transmitter.dbr.hop(-self.transmitter.frequency_ghz)
        self._sections = bench.sections(folder / "tables")
        licel = self._sections["digitizer"]["port"]
        cables = {HOST_BROKER_PORT: broker.port} | {_LICEL_PORT + n: licel + n for n in range(3)}
        addresses = (("cell", "port"), ("seeder", "resource"))
        for guest_port, (section, key) in enumerate(addresses, _FIRST_OTHER_PORT):
            keys = self._sections[section]
            cables[guest_port] = _port(keys[key])
            keys[key] = keys[key].replace(f":{cables[guest_port]}", f":{guest_port}")
        self.machine = Machine(image, disk, folder, cables, _port(self._sections["laser"]["port"]), self.log)

    async def offer(self, commit=None):
        """Make this commit, or else the working tree, the newest in the repository that the guest clones.

        Returns the folder that has its files.
        """
        tree = self.folder / "repository"
        for old in tree.glob("[!.]*"):
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        if commit:
            _unpack(_git(page.ROOT, "archive", commit), tree)
        else:
            names = _git(page.ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
            for name in filter(lambda name: (page.ROOT / name).is_file(), names.decode().split("\0")):
                (tree / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(page.ROOT / name, tree / name)
        _git(tree, "init", "--quiet", "--initial-branch=main")
        _git(tree, "add", "--all")
        _git(
            tree, "-c", "user.name=test", "-c", "user.email=", "commit", "--no-gpg-sign", "--message=Release"
        )
        await self.machine.write(_REPOSITORY, _git(tree, "bundle", "create", "-q", "-", "HEAD", "main"))
        await self._prepare_edits(tree)
        return tree

    async def type(self, commands):
        """Run commands of the manual in one shell, and return what they print. The first failure ends it."""
        script = _OPERATOR + commands.replace("REPOSITORY", "$REPOSITORY")
        await self.machine.write("/root/commands", script.encode())
        output = await self.machine.run("yes | nice -n 10 bash /root/commands 2>&1")
        with (self.folder / "commands.log").open("ab") as file:
            file.write(output)
        return output.decode()

    async def edit_site_file(self, **sections):
        site = tomllib.loads((await self.machine.run(f"cat {SITE_FILE}")).decode())
        await self.machine.write(SITE_FILE, _edited(site, sections))

    async def status(self):
        """As the service last wrote it. Empty if there is none."""
        return json.loads(await self.machine.run("cat /var/lib/hsrl/state/status.json", check=False) or "{}")

    async def until_status(self, **wanted):
        async def as_wanted():
            return wanted.items() <= (await self.status()).items()

        return await self.machine.until(as_wanted, _POLL_S)

    async def until_command(self, command):
        return await self.machine.until(
            lambda: self.machine.run(f"{command} && echo yes", check=False), _POLL_S
        )

    async def until_logged(self, text, since):
        """`since` is an earlier length of the log."""
        return await self.machine.until(lambda: any(text in line for line in self.log[since:]))

    async def until_measured(self):
        """Without help, the service fires the laser and finishes a block that has new profiles."""
        await self.machine.until(lambda: self.transmitter.emitting)
        await self.until_status(state="measuring", emitting=True)
        delivered = len(self.bench.licel.delivered)
        await self.machine.until(lambda: len(self.bench.licel.delivered) > delivered)
        since = self.clock.now()

        async def has_block():
            latest = (await self.status()).get("last_block_time")
            return latest and datetime.fromisoformat(latest) > since

        await self.machine.until(has_block, _POLL_S)

    def is_safe(self):
        laser = self.transmitter.laser
        return not (laser.lamp_firing or laser.shutter_open or any(self.bench.licel.rack.voltages.values()))

    async def fetch_data(self, name="data"):
        """The service must be stopped."""
        _unpack(await self.machine.run("tar -c -C /var/lib/hsrl ."), self.folder / name)
        return self.folder / name

    async def _prepare_edits(self, tree):
        """What the person makes of the two files that the install page opens in an editor."""
        rules = (tree / "systemd" / "70-hsrl.rules").read_text()
        rules = rules.replace("ADAPTER_SERIAL_NUMBER", ADAPTER_SERIAL_NUMBER)
        await self.machine.write("/root/edited/70-hsrl.rules", rules.encode())
        for table in (self.folder / "tables").iterdir():
            await self.machine.write(f"/etc/hsrl/{table.name}", table.read_bytes())
        own = ("site", "calibration", "atmosphere", "cell", "seeder")
        sections = {name: dict(self._sections[name]) for name in own} | {
            "laser": {"timeout_s": _DEVICE_TIMEOUT_S},
            "digitizer": {"host": "127.0.0.1", "port": _LICEL_PORT, "timeout_s": _DEVICE_TIMEOUT_S}
            | {"bins": _BINS, "shots": round(PROFILE_S * self.transmitter.repetition_hz)},
            "control": {"confirm_s": _DEVICE_TIMEOUT_S},
            "processing": {"block_seconds": BLOCK_S},
            "storage": {"low_space_gb": 1},
            "lock_signal": None,
        }
        sections["site"]["name"] = SITE
        for section, key in (("calibration", "iodine_scan"), ("atmosphere", "sounding")):
            sections[section][key] = Path(sections[section][key]).name
        example = tomllib.loads((tree / "config" / "station.toml").read_text())
        example.pop("calibration", None)
        await self.machine.write("/root/edited/site.toml", _edited(example, sections))


@asynccontextmanager
async def station(folder, image, disk, seed):
    clock = SystemClock()
    async with AsyncExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        subscriber = Subscriber(broker)
        stack.callback(subscriber.close)
        await until(lambda: subscriber.subscribed)
        bench = Bench(clock, seed=seed, bins=_BINS, timeout_s=_DEVICE_TIMEOUT_S)
        await stack.enter_async_context(bench)
        made = Station(folder, clock, bench, broker, subscriber, image, disk)
        stack.push_async_callback(made.machine.cut_power)
        yield made


def _edited(site, sections):
    """A section that is None is taken out."""
    changed = {name: keys and site.get(name, {}) | keys for name, keys in sections.items()}
    return tomli_w.dumps({name: keys for name, keys in (site | changed).items() if keys}).encode()


def _port(address):
    return int(re.search(r":(\d{4,5})\b", address)[1])


def _git(folder, *arguments):
    return subprocess.run(["git", "-C", folder, *arguments], stdout=subprocess.PIPE, check=True).stdout


def _unpack(archive, folder):
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "--no-same-owner", "-C", folder], input=archive, check=True)
