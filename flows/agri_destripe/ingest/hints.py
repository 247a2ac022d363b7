"""File events and S3 notifications. They only make a watcher look sooner: if they fail, its scans still find all."""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Event, Thread
from urllib.parse import unquote_plus, urljoin

import watchfiles

from destripe_core.agri.names import GranuleName

from ..logs import log
from ..settings.models import Bucket, Watch
from ..storage import Store
from ..storage.local import LocalStore
from ..storage.s3 import S3Store
from ..storage.s3_client import client
from ..text import describe
from .scanner import EVERYTHING

_RESTART_SECONDS = 60
_POLL_SECONDS = 20


@contextmanager
def hints_from(store: Store, settings: Watch, hint: Callable[[str], None]) -> Iterator[None]:
    stop, listeners = Event(), []
    if isinstance(store, LocalStore) and settings.file_events:
        listeners.append(_listen(partial(_file_events, store.root, stop), hint, stop))
    if settings.sqs_queue_url:
        _listen(partial(_notifications, settings.sqs_queue_url, store, stop), hint, stop)
    try:
        yield
    finally:
        stop.set()
        # The file watcher is native code, which must have returned before the interpreter exits. A poll need not.
        for listener in listeners:
            listener.join()


def _listen(source: Callable[[], Iterator[str]], hint: Callable[[str], None], stop: Event) -> Thread:
    def listen() -> None:
        while not stop.is_set():
            try:
                for key in source():
                    hint(key)
            except Exception as error:
                if not stop.is_set():
                    log.warning("events are failing; scans go on", error=describe(error))
                stop.wait(_RESTART_SECONDS)

    (thread := Thread(target=listen, daemon=True)).start()
    return thread


def _file_events(root: Path, stop: Event) -> Iterator[str]:
    logging.getLogger("watchfiles").setLevel(logging.WARNING)
    root = root.resolve()
    for changes in watchfiles.watch(
        root, watch_filter=None, debounce=300, stop_event=stop, ignore_permission_denied=True
    ):
        for change, path in changes:
            key = Path(os.path.relpath(path, root)).as_posix()
            if GranuleName.parse(Path(path).name):
                yield key
            elif change is watchfiles.Change.added and "/." not in f"/{key}" and Path(path).is_dir():
                yield f"{key}/"  # A folder that is moved in brings no events for its files.


def _notifications(queue_url: str, inbox: Store, stop: Event) -> Iterator[str]:
    own = (inbox.settings if isinstance(inbox, S3Store) else None) or Bucket(url="s3://any")
    region = re.match(r"https://sqs\.([a-z0-9-]+)\.amazonaws\.com", queue_url)
    # The inbox's keys, but the queue's own host: the inbox's endpoint, like AWS_ENDPOINT_URL, may serve S3 alone.
    endpoint = os.environ.get("AWS_ENDPOINT_URL_SQS") or urljoin(queue_url, "/")
    own = own.changed(endpoint_url=endpoint, anonymous=False, region=region[1] if region else own.region)
    while not stop.is_set():
        sqs = client("sqs", own)
        received = sqs.receive_message(QueueUrl=queue_url, MaxNumberOfMessages=10, WaitTimeSeconds=_POLL_SECONDS)
        for message in received.get("Messages", ()):
            yield from keys_in(message["Body"], inbox.location())
        for message in received.get("Messages", ()):
            sqs.delete_message(QueueUrl=queue_url, ReceiptHandle=message["ReceiptHandle"])


def keys_in(body: str, inbox: str) -> list[str]:
    """The inbox's keys that a notification names, sent by S3 or EventBridge, directly or through SNS.

    Any other message asks for a scan.
    """
    try:
        notice = json.loads(body)
        notice = json.loads(notice["Message"]) if "Message" in notice else notice
        uris = []
        for found in [notice["detail"]] if "detail" in notice else [record["s3"] for record in notice["Records"]]:
            key = found["object"]["key"]
            # S3 encodes a key as in a form. From EventBridge it may also come as it is.
            spellings = [unquote_plus(key), key] if "detail" in notice else [unquote_plus(key)]
            uris += [f"s3://{found['bucket']['name']}/{spelling}" for spelling in dict.fromkeys(spellings)]
    except (ValueError, KeyError, TypeError, AttributeError):
        return [EVERYTHING]
    return [uri.removeprefix(inbox) for uri in uris if uri.startswith(inbox) and not uri.endswith("/")]
