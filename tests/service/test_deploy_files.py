"""What can be checked of deploy/ without a container engine."""

import json
import re
import shlex

import yaml
from dotenv import dotenv_values
from prefect.settings import Settings as PrefectSettings

from agri_destripe.settings import load_settings
from tests.support import ROOT, cli

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def unit(name):
    return set((DEPLOY / f"systemd/agri-destripe-{name}.service").read_text().splitlines())


def test_only_loopback_is_published_and_no_password_has_a_default():
    assert [port for service in SERVICES.values() for port in service.get("ports", ())] == [
        "127.0.0.1:4200:4200",
        "127.0.0.1:9464:9464",
    ]
    assert set(re.findall(r"\$\{\w+(..)", (DEPLOY / "compose.yaml").read_text())) == {":?"}
    assert set(dotenv_values(DEPLOY / "environment.example").values()) == {""}


def test_the_services_commands_exist():
    for service in SERVICES.values():
        command = service.get("command", "other")
        program, *arguments = shlex.split(command) if isinstance(command, str) else command
        if program == "agri-destripe":
            assert cli(*arguments, "--help").exit_code == 0


def test_prefect_knows_every_variable():
    from prefect.settings.legacy import _get_valid_setting_names

    used = {
        name for path in DEPLOY.rglob("*") if path.is_file() for name in re.findall(r"\bPREFECT_\w+", path.read_text())
    }
    assert used - _get_valid_setting_names(PrefectSettings) == set()


def test_the_examples_load_and_the_image_copies_what_exists():
    assert load_settings(DEPLOY / "settings.example.toml").logs.format == "json"
    assert load_settings(DEPLOY / "worker.env") == load_settings()
    for sources in re.findall(r"^COPY (.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE):
        for source in sources.split():
            assert (ROOT / source).exists() and f"!{source}\n" in (ROOT / ".dockerignore").read_text()


def test_the_policy_allows_exactly_the_calls_that_the_code_makes():
    needs = {
        "list_objects_v2": "s3:ListBucket", "head_object": "s3:GetObject", "get_object": "s3:GetObject",
        "put_object": "s3:PutObject", "delete_object": "s3:DeleteObject", "receive_message": "sqs:ReceiveMessage",
        "delete_message": "sqs:DeleteMessage",
    }  # fmt: skip
    code = "".join(path.read_text() for path in (ROOT / "flows").rglob("*.py"))
    calls = set(re.findall(r"(?:\._s3|\bsqs)\.(\w+)\(", code)) - {"get_paginator"}
    statements = json.loads((DEPLOY / "s3-policy.json").read_text())["Statement"]
    assert set(re.findall(r"\w+:\w+", str([statement["Action"] for statement in statements]))) == {
        needs[call] for call in calls
    } | {"kms:Decrypt", "kms:GenerateDataKey"}


def test_the_policy_for_china_differs_only_in_its_partition():
    usual, china = ((DEPLOY / name).read_text() for name in ("s3-policy.json", "s3-policy-china.json"))
    assert china == usual.replace("arn:aws:", "arn:aws-cn:") != usual


def test_one_service_builds_the_image_and_the_others_wait_for_it():
    assert [name for name, service in SERVICES.items() if "build" in service] == ["server"]
    ours = {name: service for name, service in SERVICES.items() if service["image"] == "agri-destripe"}
    assert all(
        name == "server" or {"server", "register"} & service["depends_on"].keys() for name, service in ours.items()
    )


def test_all_that_write_share_the_state_folder_of_a_single_writer():
    for name in ("watch", "worker-live", "worker-batch"):
        assert "state:/home/destripe/.local/state" in SERVICES[name]["volumes"]
    for name in ("watch", "worker@"):
        assert {"StateDirectory=agri-destripe", "Environment=HOME=/var/lib/agri-destripe"} <= unit(name)


def test_a_child_that_is_killed_for_memory_does_not_stop_its_unit():
    assert "OOMPolicy=continue" in unit("watch") & unit("worker@")


def test_deploy_gets_its_variables_from_systemd_as_the_watcher_does():
    """A shell that sourced the file would cut a URL at its `&`."""
    files = {line for line in unit("watch") if line.startswith("EnvironmentFile=")}
    assert len(files) == 2 and files | {"ExecStart=/opt/agri-destripe/.venv/bin/agri-destripe deploy"} <= unit("deploy")
