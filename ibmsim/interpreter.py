"""Start another Python that imports the same ibmsim as this one."""

import json
import sys
from collections.abc import Callable


def command_calling(function: Callable[[], None]) -> list[str]:
    """Unlike multiprocessing, this does not run the user's script again."""
    call = f"import {function.__module__} as module; module.{function.__name__}()"
    program = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); {call}"
    return [sys.executable, "-P", "-c", program, json.dumps([str(entry) for entry in sys.path])]
