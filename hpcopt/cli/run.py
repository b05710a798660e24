"""Train a model, alone or under mpirun or srun. A job file holds the same options as the flags, which override it."""

import argparse

from hpcopt.cli.flags import add_options, given_options
from hpcopt.cli.usage import Brief
from hpcopt.options.declare import build
from hpcopt.solvers.options import JobOptions
from hpcopt.team import Team

BRIEF = Brief(
    "[JOB.toml] --data FILE... --out RUN.h5 [options]",
    {
        "data": "--data --label-column",
        "model": "--loss --l1 --l2 --intercept",
        "solving": "--solver --tol --max-seconds --threads",
        "result": "--out --resume --overwrite",
    },
    [
        "hpcopt run --data table.csv --label-column clicked --intercept --out run.h5",
        "mpirun -n 4 hpcopt run --data train.svm --l1 1e-4 --out run.h5 --resume",
    ],
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB.toml", help="a job file")
    add_options(parser, JobOptions)


def execute(arguments: argparse.Namespace, team: Team) -> int:
    with team.together():
        options = build(JobOptions, given_options(arguments, JobOptions))
    from hpcopt.cli.training import run_job

    return run_job(options, team)
