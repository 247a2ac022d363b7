"""How `0.2.tar.xz` was made. It runs only in a checkout of release 9bff817, with that release's pins installed.

    python write_0_2.py /tmp/site 0.2.tar.xz

All granules are simulated. In collection `v1`, by slot:

    0  published, with flags          3  published, then revised         5  held, and then released
    1  quarantined                    4  published, and pruned (it is a month older)
    2  rejected

`v2` has a campaign that ended and one that stopped after one of two granules. `solar` has predicted layers.
"""

import json
import shutil
import subprocess
import sys
import threading
from dataclasses import replace
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from flows.campaign.plan import Selection, make_plan
from flows.campaign.report import conclude
from flows.granule.pipeline import process_granule
from flows.granule.runner import Runner
from flows.monitoring.sending import tell
from flows.settings import Settings

from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel

BASE = Simulation(rows=range(400, 528), columns=range(1500, 1756), bands=(8, 9), strength=1.5)
site = Path(sys.argv[1])
out = str(site / "out")


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_response_only(204)
        self.end_headers()


def deliver(folder, slot, seed=0, garbled=slice(0), simulation=BASE):
    start = BASE.start + slot * timedelta(minutes=15) - timedelta(days=30 * (slot == 4))
    (site / folder).mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as scratch:
        path = replace(simulation, start=start, seed=seed).write(Path(scratch))[0]
        if garbled.stop:
            with h5py.File(path, "r+") as file:
                counts = file["Data/NOMChannel09"]
                counts[garbled] = np.random.default_rng(0).integers(1, 4095, counts[garbled].shape)
        return Path(shutil.copy(path, site / folder))


def run(path, expected, settings=None, runner=None):
    outcome = process_granule(str(path), out, settings or Settings(), runner)
    assert outcome.status == expected, outcome.reason
    return outcome


def command(*words):
    return subprocess.run([sys.executable, "-m", "agri_destripe", *words], check=True, capture_output=True).stdout


run(deliver("inbox", 0, garbled=slice(60, 61)), "published")
run(deliver("inbox", 1, garbled=slice(40, 60)), "quarantined")
cut = deliver("inbox", 2)
cut.write_bytes(cut.read_bytes()[:5000])
run(cut, "rejected")
run(deliver("inbox", 3), "published")
run(deliver("inbox/again", 3, seed=1), "published")
run(deliver("inbox", 4), "published")
released = run(deliver("inbox", 5, garbled=slice(40, 60)), "quarantined")
command("release", released.granule, "--out", out, "--reason", "C09 is not used")

for slot in (6, 7, 8):
    deliver("archive", slot)
v2 = Settings.model_validate({"collection": "v2", "defaults": {"params": {"strength": 0.9}}})
for selection, ends in ((Selection(last=BASE.start + timedelta(minutes=90)), True), (Selection(), False)):
    plan = make_plan(str(site / "archive"), out, selection, v2)
    plan.save()
    run(plan.location(plan.pending[0]), "published", v2, Runner(v2.retries, campaign=plan.key))
    if ends:
        conclude(plan, {}, 1.0)

gains = Simulation(
    rows=range(1000, 1256), columns=range(1000, 1768), bands=(2,), stripes={2: StripeModel(relative_gain=0.04)}
)
solar = Settings.model_validate({"collection": "solar", "solar": {"method": "scanline"}})
with h5py.File(run(deliver("solar", 9, seed=2, simulation=gains), "published", solar).product) as product:
    assert "C02_residual" in product["Destriping"], list(product["Destriping"])

command("catalog", "--out", out)
command("prune", "--out", out, "--older-than", "2025-01-01")
server = HTTPServer(("127.0.0.1", 0), Webhook)
threading.Thread(target=server.serve_forever, daemon=True).start()
tell(out, Settings.model_validate({"monitoring": {"webhook_url": f"http://127.0.0.1:{server.server_port}"}}))
assert len(json.loads((site / "out/state/v1/alerts.json").read_text())["about"]) == 2
(site / "settings.toml").write_bytes(command("config"))
shutil.rmtree(site / "out/.staging")
shutil.make_archive(sys.argv[2].removesuffix(".tar.xz"), "xztar", site)
