"""The `aeq-capacity` command."""

import argparse
import sys
from pathlib import Path

from .demo import demo
from .errors import CapacityError


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="aeq-capacity", description="Traffic assignment with hard limits on links.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="solve Sioux Falls in a new project").add_argument("folder", nargs="?", type=Path)
    try:
        demo(parser.parse_args(arguments).folder)
    except (CapacityError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
