"""Stop a run with a real signal, and take it up again."""

import os
import shutil
import signal

import numpy as np
import pytest

import hpcopt
from tests.support import launch
from tests.support.cluster import (
    PROBLEM,
    TOL,
    assert_optimal,
    finishing,
    here,
    live_run,
    rank_pid,
    wait_for,
)

slow = pytest.mark.slow


def assert_interrupted(process, out, name):
    done = launch.finish(process)
    assert done.returncode == 75, done.stderr
    assert f"{name} arrived" in done.stderr and "Traceback" not in done.stderr
    assert sorted(path.name for path in out.parent.iterdir()) == [out.name, f"{out.name}.ckpt"]
    result = hpcopt.load(out)
    assert result.status == "interrupted"
    return result


def assert_continued(before, after):
    """The earlier records stay, and no work is done twice."""
    records = before.trace.epochs.size
    np.testing.assert_array_equal(after.trace.objective[:records], before.trace.objective)
    assert after.trace.epochs[records] > before.trace.epochs[-1]


@pytest.mark.parametrize(("name", "solver"), [("SIGUSR1", "saga"), ("SIGTERM", "dual-cd"), ("SIGINT", "saga")])
def test_a_signalled_and_resumed_run_equals_an_uninterrupted_one_bit_for_bit(tmp_path, name, solver):
    out, whole = tmp_path / "run.h5", tmp_path / "whole.h5"
    # So weak a penalty is far from solved when the signal comes, and every lost bit would show.
    hard = ["--l2", 1e-9, "--tol", 0, "--record-every", 1]
    with live_run(out, *hard, solver=solver) as process:
        process.send_signal(getattr(signal, name))
        stopped = assert_interrupted(process, out, name)
    for path in (out, whole):
        assert here(*finishing(path, *hard, "--max-epochs", stopped.trace.epochs[-1] + 7.5, solver=solver)) == 0
    resumed, expected = hpcopt.load(out), hpcopt.load(whole)
    assert_continued(stopped, resumed)
    assert not np.array_equal(resumed.coef, stopped.coef)
    np.testing.assert_array_equal(resumed.coef, expected.coef)
    assert (resumed.objective, resumed.gap) == (expected.objective, expected.gap)


@pytest.mark.parametrize(
    ("transport", "name"),
    [
        ("mpich", "SIGINT"),
        ("openmpi", "SIGUSR1"),
        pytest.param("mpich", "SIGUSR1", marks=slow),
        pytest.param("mpich", "SIGTERM", marks=slow),
        pytest.param("mpich-tcp", "SIGUSR1", marks=slow),
        pytest.param("openmpi-tcp", "SIGUSR1", marks=slow),
    ],
)
def test_a_signal_to_the_launcher_checkpoints(tmp_path, transport, name):
    out = tmp_path / "run.h5"
    with live_run(out, ranks=2, transport=transport) as process:
        os.killpg(process.pid, getattr(signal, name))
        stopped = assert_interrupted(process, out, name)
    assert here(*finishing(out)) == 0
    assert_continued(stopped, assert_optimal(out))


@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGINT", marks=slow)])
def test_open_mpi_leaves_time_for_a_checkpoint_if_told_to(tmp_path, name):
    """Its mpirun answers both signals with SIGTERM and then SIGKILL, and always exits with 1."""
    out = tmp_path / "run.h5"
    with live_run(out, ranks=2, transport="openmpi", env={"OMPI_MCA_odls_base_sigkill_timeout": "3"}) as process:
        process.send_signal(getattr(signal, name))
        launch.finish(process)
    assert hpcopt.load(out).status == "interrupted"
    assert here(*finishing(out)) == 0
    assert_optimal(out)


@slow
def test_a_signal_to_one_rank_stops_all(tmp_path):
    with live_run(tmp_path / "run.h5", ranks=3) as process:
        os.kill(rank_pid(process, 2), signal.SIGTERM)
        assert_interrupted(process, tmp_path / "run.h5", "SIGTERM")


@pytest.mark.parametrize("solver", ["saga", pytest.param("dual-cd", marks=slow)])
def test_a_run_moves_between_ranks_threads_and_topologies(tmp_path, solver):
    out, before = tmp_path / "run.h5", None
    for ranks, threads, topology, epochs in [(None, 1, "tree", 2.5), (3, 1, "tree", 4), (2, 2, "cyclic", 1e9)]:
        arguments = finishing(out, "--topology", topology, "--max-epochs", epochs, solver=solver, threads=threads)
        done = launch.hpcopt(*arguments, ranks=ranks)
        after = hpcopt.load(out)
        assert [after.attributes[name] for name in ("ranks", "threads", "topology")] == [ranks or 1, threads, topology]
        if before:
            assert f"resuming {solver} at epoch {before.trace.epochs[-1]:g}" in done.stderr
            assert_continued(before, after)
            assert after.gap < before.gap
        before = after
    assert_optimal(out)
    assert os.listdir(tmp_path) == ["run.h5"]


def test_periodic_checkpoints_and_the_live_file_advance(tmp_path):
    out = tmp_path / "run.h5"
    with live_run(out, "--checkpoint-every", 0.05) as process:
        first = hpcopt.load(out)
        assert first.status == "running"
        wait_for(lambda: hpcopt.load(out).trace.epochs[-1] > first.trace.epochs[-1], process)
        written = os.stat(f"{out}.ckpt").st_mtime_ns
        wait_for(lambda: os.stat(f"{out}.ckpt").st_mtime_ns > written, process)
        follower = launch.start([*launch.HPCOPT, "summary", out, "--follow"])
        assert follower.stdout.readline() and "running" in follower.stdout.readline()
        process.kill()
        launch.finish(process)
    with follower:
        assert "status    killed" in follower.stdout.read()
    assert follower.returncode == 0


@pytest.fixture
def paused(tmp_path):
    """A run on a file, stopped by its budget. Gives the arguments that continue it."""
    rows = [f"{(-1) ** i} {i % 7 + 1}:{i % 5 + 1} {i % 3 + 8}:1\n" for i in range(200)]
    (tmp_path / "data.svm").write_text("".join(rows))
    arguments = ["run", "--data", tmp_path / "data.svm", "--out", tmp_path / "run.h5", "--solver", "saga"]
    arguments += ["--threads", 1, "--l2", 0.01, "--resume"]
    assert here(*arguments, "--max-epochs", 1) == 0
    return arguments


@pytest.mark.parametrize(
    ("edit", "options", "said"),
    [
        (("1 1:1 8:1\n", ""), [], "differs in its rows (200 then, 199 now)"),
        (("1 1:1 ", "-1 1:1 "), [], "differs in its labels"),
        (("1:1 ", "1:2 "), [], "differs in its matrix"),
        (("", ""), ["--l2", 0.5], "--l2 was 0.01 and is now 0.5"),
        (("", ""), ["--loss", "squared"], "--loss was logistic and is now squared"),
        (("", ""), ["--intercept"], "--intercept was False and is now True"),
    ],
)
def test_resume_names_what_differs_and_changes_nothing(tmp_path, paused, capsys, edit, options, said):
    (tmp_path / "data.svm").write_text((tmp_path / "data.svm").read_text().replace(*edit, 1))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert here(*paused, *options) == 2
    assert said in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_resume_goes_on_from_the_result_where_the_checkpoint_is_damaged_and_removed(tmp_path, paused, capsys):
    checkpoint, before = tmp_path / "run.h5.ckpt", hpcopt.load(tmp_path / "run.h5")
    os.truncate(checkpoint, checkpoint.stat().st_size // 2)
    assert here(*paused) == 2
    assert "Remove it" in capsys.readouterr().err
    checkpoint.unlink()
    assert here(*paused) == 0
    assert "from the stored model" in capsys.readouterr().err
    assert_continued(before, hpcopt.load(tmp_path / "run.h5"))


def test_an_existing_result_is_replaced_only_on_request(tmp_path, paused, capsys):
    assert here(*paused[:-1]) == 2
    assert "--resume" in capsys.readouterr().err
    assert here(*paused[:-1], "--overwrite", "--l2", 0.5) == 0
    assert not (tmp_path / "run.h5.ckpt").exists()
    shutil.copy(tmp_path / "data.svm", tmp_path / "run.h5")
    assert here(*paused) == 2
    assert (tmp_path / "run.h5").read_bytes() == (tmp_path / "data.svm").read_bytes()


@pytest.mark.parametrize("name", ["", "/absent/"])
def test_a_folder_is_no_result_file(tmp_path, capsys, name):
    assert here(*finishing(f"{tmp_path}{name}")) == 2
    assert "--out names a file" in capsys.readouterr().err and not os.listdir(tmp_path)


def test_resume_starts_afresh_then_leaves_a_converged_run_alone_or_tightens_it(tmp_path):
    out = tmp_path / "new" / "run.h5"
    assert here(*finishing(out, "--tol", 1e-2)) == 0
    loose, written = hpcopt.load(out), out.read_bytes()
    assert here(*finishing(out, "--tol", 1e-2)) == 0
    assert out.read_bytes() == written
    assert here(*finishing(out)) == 0
    assert_continued(loose, assert_optimal(out))


def test_init_starts_a_new_problem_from_a_model(tmp_path):
    common = ["run", *PROBLEM, "--solver", "saga", "--threads", 1, "--tol", TOL]
    assert here(*common, "--l2", 1.01e-3, "--out", tmp_path / "near.h5") == 0
    assert here(*common, "--init", tmp_path / "near.h5", "--out", tmp_path / "warm.h5") == 0
    near, warm = hpcopt.load(tmp_path / "near.h5"), assert_optimal(tmp_path / "warm.h5")
    assert warm.trace.objective[0] == pytest.approx(warm.objective, rel=1e-4)
    assert warm.trace.epochs[-1] < near.trace.epochs[-1]
