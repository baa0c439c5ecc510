import signal

import pytest


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with Ctrl-C ignored, and a test that sends it would hang."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
