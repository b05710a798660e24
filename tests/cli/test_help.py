"""Help is short and quick by default, and whole on request. Progress repeats no row."""

import dataclasses
import re
import shlex
import sys

import pytest

from hpcopt.cli.flags import add_options
from hpcopt.cli.main import parser_of
from hpcopt.cli.progress import ConsoleReporter
from hpcopt.cli.usage import Parser
from hpcopt.options.declare import boolean, option
from hpcopt.solvers.options import JobOptions
from tests.support import launch
from tests.support.cluster import here


def help_text(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        here(*words)
    return capsys.readouterr().out


@pytest.mark.parametrize("command", ["run", "simulate", "cv", "demo", "sweep"])
def test_short_help_has_a_dozen_flags_and_two_examples_that_parse(command, capsys):
    short, whole = help_text(capsys, command, "--help"), help_text(capsys, command, "--help-all")
    assert 8 <= len(re.findall("^  --", short, re.MULTILINE)) <= 13 and len(short.splitlines()) < 45
    examples = re.findall(rf"^  .*hpcopt {command}\b(.*)", short, re.MULTILINE)
    assert len(examples) == 2
    for example in examples:
        parser_of(command).parse_args(shlex.split(example))
    assert "--max-delay" not in short and "--max-delay" in whole.partition("threads and ranks:")[2].split("\n\n")[0]


def test_a_new_class_of_options_gets_its_own_group():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class WarmStartOptions(JobOptions):
        eager: bool = option(False, boolean, "start at once")

    parser = Parser("hpcopt", None, None)
    add_options(parser, WarmStartOptions)
    assert re.search(r"warm start:\n  --\[no-\]eager +start at once", parser.format_help())


def test_help_imports_no_numba():
    code = "import sys; from hpcopt.cli.main import parser_of\n"
    code += "for name in 'run simulate cv demo sweep'.split(): parser_of(name).format_help()\n"
    code += "print(sorted({'numba', 'h5py', 'mpi4py', 'scipy'} & sys.modules.keys()))"
    assert launch.run([sys.executable, "-c", code]).stdout == "[]\n"


def test_a_run_can_start_to_decompress_before_numpy_is_loaded():
    code = "import sys, hpcopt.cli.main, hpcopt.cli.run, hpcopt.datasets.text.streams, hpcopt.runtime.mpi.launch\n"
    assert launch.run([sys.executable, "-c", code + "print('numpy' in sys.modules)"]).stdout == "False\n"


def test_a_log_leaves_out_records_that_repeat_an_epoch_or_a_model(capsys):
    reporter = ConsoleReporter()
    for epochs, objective in ((0, 0.7), (1, 0.5), (2, 0.5), (3, 0.4), (3, 0.39), (4, 0.3)):
        reporter.progress({"epochs": epochs, "seconds": 0.0, "objective": objective, "gap": 0.1}, 0.0)
    assert re.findall(r"epoch (\d)", capsys.readouterr().err) == ["0", "1", "3", "4"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("l2\u00a0= 1", "line 2, column 3: TOML does not take the character U+00A0 (no-break space); type a plain"),
        ("l2 = 1\u202f", "line 2, column 7: TOML does not take the character U+202F (narrow no-break space)"),
        ("loss = “hinge”", 'U+201C (left double quotation mark); type "'),
        ("l2 = 1e−3", "U+2212 (minus sign); type -"),
        ("\u200bl2 = 1", "(zero width space); remove it"),
    ],
)
def test_a_job_file_from_a_word_processor_is_told_which_character_is_wrong(text, said, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(f"# a\u00a0comment may hold anything\r\n{text}\r\n", encoding="utf-8")
    assert here("run", tmp_path / "job.toml") == 2
    assert said in capsys.readouterr().err
