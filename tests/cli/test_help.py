import re

from jaxsim.cli.main import COMMANDS


def test_help_calls_no_file_a_path_and_names_nothing_of_the_checkout(cli):
    for command in COMMANDS:
        text = cli(command, "--help").out
        assert "Usage" in text
        assert not re.search(r"--[a-z-]+ PATH\s|docs/|\.md\b|README|tests/", text), command
