"""What the command does not do."""

from running import (
    python,
    small_config,
    write_config,
)


def test_a_run_opens_no_connection(tmp_path):
    config = write_config(tmp_path, small_config(simulations={"count": 3}, plots=True))
    code = f"""
import sys
events = []
network = ("socket.conn", "socket.geta", "urllib")
sys.addaudithook(lambda event, _: event.startswith(network) and events.append(event))
import xpure
xpure.run({str(config)!r})
print(events)
"""
    assert python(code).endswith("[]\n")


def test_help_imports_nothing_heavy():
    assert python("import sys, xpure.cli; print('numpy' in sys.modules)") == "False\n"
