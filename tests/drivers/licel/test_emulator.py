"""The emulator against the description of the protocol."""

import numpy as np


async def test_the_polled_cycle(rig):
    bench = await rig(connect=False)

    def ask(request):
        return bench.controller.respond(request).decode().removesuffix("\r\n")

    assert ask("SELECT 0, 1") == "SELECT 0, 1 executed"
    assert ask("MSTART ") == "MSTART executed"
    bench.laser.fire(51)
    assert ask("STAT?") == "Shots 51 Armed"
    assert (ask("MSTOP"), ask("MWAIT 400")) == ("MSTOP executed", "MWAIT failed")
    bench.laser.fire(9)
    assert (ask("MWAIT 400"), ask("STAT?")) == ("MWAIT executed", "Shots 52")
    low = np.frombuffer(bench.controller.respond("DATA? 0 4001 LSW A"), "<u2")
    assert low.size == 4001
    assert round(low[2000:].mean() / 50 * 500 / 2**16, 2) == 5.1  # the offset in mV, with the PMT off

    ask("MCONTINUE")
    bench.laser.fire(5000)
    assert ask("STAT?") == "Shots 4096"
    assert ask("TRTYPE?").split()[3:11:7] == ["16", "7.5"]
    assert ask("STAT?") == "Shots 0"
    assert ask("SELECT 16") == "Device ID 16 is currently not supported"
    assert "unknown" in ask("POW NUMTRIG?")
    assert all("failed" in ask(request) for request in ("RANGE 3", "DISC x", "DATA? 9 1 LSW A", "MPUSH 1 0"))
