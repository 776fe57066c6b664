"""What an operator would do on the emulated gateway. It judges nothing: it notes what it sees.

It runs there as root, on Debian's Python with no packages, and plays the PLC itself.
"""

import json
import os
import platform
import random
import signal
import socketserver
import struct
import subprocess
import threading
import time
from pathlib import Path

OUT = Path("/trial/out")
SEEN = {"machine": platform.machine()}


class Plc(socketserver.StreamRequestHandler):
    """Two thermometers at 20 degrees, as floats in the first four registers."""

    def handle(self):
        while len(request := self.rfile.read(12)) == 12:
            transaction, _, _, unit, function, address, count = struct.unpack(">3H2B2H", request)
            data = struct.pack(">2f", *(random.gauss(20, 0.1) for _ in "ab"))
            data = data[2 * address : 2 * (address + count)]
            header = struct.pack(">3H3B", transaction, 0, 3 + len(data), unit, function, len(data))
            self.wfile.write(header + data)


def sh(command):
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    return done.returncode, (done.stdout + done.stderr).strip()


def unit():
    shown = sh("systemctl show plantwatch -p ActiveState,MainPID,NRestarts")[1]
    return dict(line.split("=", 1) for line in shown.splitlines())


def heard():
    return (OUT / "heard.txt").read_text().count("/summary/")


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(2)


def note(step, result=(0, "")):
    """How things stand after a step, once a few more summaries have reached the broker."""
    before = heard()
    wait_for(lambda: heard() >= before + 3, 120)
    SEEN[step] = {
        "exit": result[0],
        "said": result[1],
        "summaries": heard() - before,
        "release": Path("/opt/plantwatch/current").resolve().name,
        "unit": (now := unit()),
        "process": sh(f"cat /proc/{now['MainPID']}/status")[1],
        "site": Path("/etc/plantwatch/site.toml").read_text(),
        "status": sh("plantwatch status --json")[1],
    }
    (OUT / "seen.json").write_text(json.dumps(SEEN))
    print(f"{time.monotonic():.0f} s: {step}: {result} {now}")
    if not SEEN[step]["summaries"]:
        raise SystemExit(sh("journalctl --no-pager -n 80")[1])


def install(bundle):
    return sh(f"cd {bundle} && tar xzf *.tar.gz && */install.sh")


def install_a_broken_release():
    """The present one under another name, built already. It passes `check`, and dies at a step."""
    good, bad = Path("/opt/plantwatch/current").resolve(), "/opt/plantwatch/releases/broken"
    sh(f"cp -a {good} {bad} && sed -i s,{good},{bad}, {bad}/bin/plantwatch")
    crash = "import os; Engine.step_others = lambda *_: os._exit(1)"
    sh(f"echo '{crash}' >> $(ls {bad}/lib/*/site-packages/edge_agent/assets/engine.py)")
    sh("cp -a present/*/ broken && cd broken && sed -i 's/^[^ ]*/broken/' RELEASE")
    return sh("cd broken && sha256sum RELEASE > SHA256SUMS && ./install.sh")


def deploy(what):
    flags = "--to works/arm --mqtt mqtt://127.0.0.1:1883 --key deploy.key --wait 200"
    return sh(f"plantwatch deploy {what} {flags}")


def shadow_promote_and_roll_back():
    note("shadow started", deploy("second.toml --shadow"))
    note("restarted with a shadow", sh("systemctl restart plantwatch"))
    note("promoted", deploy("--promote"))
    signal_and_wait(signal.SIGKILL)
    note("killed when deployed")
    note("deployment rolled back", deploy("--roll-back"))


def signal_and_wait(number):
    before = unit()["MainPID"]
    if before != "0":
        os.kill(int(before), number)
    wait_for(lambda: (now := unit())["MainPID"] != before and now["ActiveState"] == "active")


def main():
    OUT.mkdir()
    server = socketserver.ThreadingTCPServer(("127.0.0.1", 5020), Plc)
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, daemon=True).start()
    subprocess.Popen(["mosquitto"], stderr=subprocess.DEVNULL)
    wait_for(lambda: not sh("mosquitto_pub -h 127.0.0.1 -t up -n")[0])
    listen = ["mosquitto_sub", "-h", "127.0.0.1", "-v", "-q", "1", "-t", "plantwatch/#"]
    listen += ["-T", "plantwatch/v1/works/arm/deploy"]  # a package is not text
    subprocess.Popen(listen, stdout=(OUT / "heard.txt").open("w"))

    installed = install("released")
    sh("install -m 640 -g plantwatch site.toml deploy.key /etc/plantwatch/")
    sh("systemctl enable --now plantwatch")
    note("released", installed)
    note("deployed to the released", deploy("first.toml"))
    note("upgraded", install("present"))
    note("reloaded", sh("systemctl reload plantwatch"))
    signal_and_wait(signal.SIGKILL)
    note("killed")
    signal_and_wait(signal.SIGSTOP)
    note("hung")
    shadow_promote_and_roll_back()
    for site in sorted(Path("replays").glob("*/site.toml")):
        log, out = site.with_name("log.csv"), OUT / f"{site.parent.name}.csv"
        print(sh(f"plantwatch replay {site} {log} --out {out}"))
    note("failed upgrade", install_a_broken_release())
    note("rolled back", sh("present/*/install.sh rollback"))


try:
    main()
finally:
    sh(f"journalctl --no-pager -u plantwatch > {OUT}/journal.txt; sync")
