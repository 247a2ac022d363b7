"""Cuts a test or a benchmark off from the user's settings, credentials and Prefect server."""

import os
import socket

from agri_destripe.prefect_environment import ENVIRONMENT

# Bound and never listened on. A thread that outlives its test's S3 server is refused here, and does not turn to Amazon.
_NOWHERE = socket.socket()
_NOWHERE.bind(("127.0.0.1", 0))
NO_ENDPOINT = f"http://127.0.0.1:{_NOWHERE.getsockname()[1]}"


def isolate(prefect_home):
    for name in [name for name in os.environ if name.upper().startswith(("AGRI_DESTRIPE_", "PREFECT_", "AWS_"))]:
        del os.environ[name]
    os.environ |= ENVIRONMENT | {
        "PREFECT_HOME": str(prefect_home),
        "XDG_STATE_HOME": f"{prefect_home}/state",
        "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing-secret",
        "AWS_ENDPOINT_URL": NO_ENDPOINT,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AGRI_DESTRIPE_RETRIES__DELAY_SECONDS": "0.01",
        "AGRI_DESTRIPE_WATCH__SETTLE_SECONDS": "0.05",
    }
