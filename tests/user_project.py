"""A user's program, in a project with its own flows/etl.py, settings.py and ingest.py. Its argument is a granule."""

import subprocess
import sys

import flows.etl
import flows.ingest
import flows.settings
import structlog
from prefect import flow, get_run_logger
from prefect.flows import load_flow_from_entrypoint

import agri_destripe


@flow
def theirs():
    outcome = agri_destripe.granule_flow(sys.argv[1], "out")
    get_run_logger().info("Their own line")
    structlog.get_logger().info("their_event")
    return outcome


assert {module.OWNER for module in (flows.etl, flows.ingest, flows.settings)} == {"user"}
subprocess.run(["agri-destripe", "verify", theirs().product], check=True)
assert load_flow_from_entrypoint("agri_destripe.orchestration.granule.granule_flow") is agri_destripe.granule_flow
