"""Long calls show their progress, and end on Ctrl-C even inside compiled code."""

import _thread
import threading
from contextlib import contextmanager

import cvxpy as cp
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import rmab_farm as rf
from rmab_farm import exact, relaxation
from rmab_farm._base import progress
from rmab_farm.exact import gth
from rmab_farm.relaxation import lp_solver

PATIENCE = 30  # seconds, only so that a fault ends the test


@contextmanager
def interrupted_in(monkeypatch, owner, name):
    """Ctrl-C comes during a call that, like compiled code, does not see it. Yields the calls."""
    real, calls, released, ended = getattr(owner, name), [], threading.Event(), threading.Event()

    def deaf(*arguments, **keywords):
        calls.append(threading.current_thread())
        if len(calls) == 1:
            _thread.interrupt_main()
            assert calls[0] is not threading.main_thread()
            released.wait(PATIENCE)
            ended.set()
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, deaf)
    with pytest.raises(KeyboardInterrupt):
        yield calls
    assert calls[0] is not threading.main_thread()
    assert not ended.is_set()
    released.set()
    calls[0].join(PATIENCE)


@pytest.mark.parametrize("method", [{}, lp_solver.CLARABEL])
def test_ctrl_c_does_not_wait_for_a_solver(method, monkeypatch, ctrl_c):
    x = cp.Variable(bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(x), [x <= 0.5])
    with interrupted_in(monkeypatch, SolvingChain, "solve_via_data"):
        lp_solver.solve_lp(problem, method)
    assert lp_solver.solve_lp(problem, method) == "optimal"
    assert x.value == pytest.approx(0.5)


@pytest.mark.parametrize("solve", [exact.evaluate, exact.optimum])
def test_ctrl_c_ends_the_exact_chain_at_its_next_step(solve, monkeypatch, ctrl_c):
    with interrupted_in(monkeypatch, gth, "_factorise") as calls:
        solve(rf.example("trap").scaled(12))
    assert len(calls) == 1
    solve(rf.example("trap").scaled(12))
    assert len(calls) > 2


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (relaxation.solve, "solving for the upper bound"),
        (exact.evaluate, "solving the chain"),
        (exact.optimum, "improving the policy"),
    ],
)
def test_a_terminal_shows_what_is_being_done(call, shown, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_bar():
        call("trap")
    assert shown in capsys.readouterr().err
