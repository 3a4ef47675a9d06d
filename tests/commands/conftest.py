import pytest

from aeq_capacity import cli


@pytest.fixture
def command(capsys):
    def run(*arguments, status=0):
        assert cli.main([str(argument) for argument in arguments]) == status, capsys.readouterr()
        return "".join(capsys.readouterr())

    return run
