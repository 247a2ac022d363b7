"""Steps that run together, in this process and as Prefect's tasks."""

from threading import Event

import pytest

from agri_destripe.granule.runner import Runner
from agri_destripe.settings.models import Retries


@pytest.mark.filterwarnings("ignore:.*without a flow run id")
@pytest.mark.parametrize("width", [1, 2])
def test_no_step_is_begun_after_one_has_failed(served, width):
    from agri_destripe.orchestration.tasks import TaskRunner

    begun, failed = [], Event()

    def fail():
        failed.set()
        raise OSError("the disk is gone")

    # Beside it runs a step that fails only afterwards, so no lane is free before there is a failure.
    steps = {"slow": lambda: failed.wait() and fail()} if width == 2 else {}
    steps |= {"failing": fail, "last": lambda: None}
    runner = (TaskRunner if served else Runner)(Retries(count=0), on_step=begun.append)
    with pytest.raises(OSError, match="the disk is gone"):
        runner.run_together(steps, width)
    assert "last" not in begun
