"""`make run`: the web UI, a coordinator and a gRPC worker on the examples, with a scratch home."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def port_from(first: int) -> int:
    for port in range(first, first + 100):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    sys.exit(f"no free port from {first} on")


def start(stack: ExitStack, home: str, ready: str, *arguments: str) -> subprocess.Popen[str]:
    """Start a service, show its log, and return once it has logged `ready`."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("DAGU_")} | {
        "DAGU_HOME": home
    }
    # In a session of its own, so that Ctrl-C reaches it once, from here, and in the right order.
    process = subprocess.Popen(
        ["dagu", *arguments], env=env, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    stack.callback(process.wait)
    stack.callback(process.terminate)
    started = threading.Event()

    def relay() -> None:
        for line in process.stderr or ():
            print(
                f"{arguments[0]:>9} | {line.partition(' ')[2] if line.startswith('time=') else line}",
                end="",
                flush=True,
            )
            if ready in line:
                started.set()
        process.wait()
        started.set()

    threading.Thread(target=relay, daemon=True).start()
    started.wait()
    if process.poll() is not None:
        sys.exit(1)
    return process


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dagu-demo-"))
        home, web, grpc = f"{scratch}/coordinator", port_from(8080), port_from(50055)
        serving = (
            f"--dags={EXAMPLES}",
            f"--port={web}",
            f"--coordinator.port={grpc}",
            "--worker.drain-timeout=1s",
        )
        coordinator = start(
            stack, home, "DAGs loaded", "start-all", *serving, "--default-execution-mode=distributed"
        )
        working = (
            f"--worker.coordinators=127.0.0.1:{grpc}",
            "--worker.id=demo-worker",
            "--worker.labels=gpu=true",
        )
        start(
            stack,
            f"{scratch}/worker",
            "Connected",
            "worker",
            *working,
            "--worker.health-port=0",
            "--worker.drain-timeout=1s",
        )
        for arguments in (["enqueue", "hello"], ["logs", "hello", "--follow"], ["status", "hello"]):
            print(f"\n$ dagu {' '.join(arguments)}", flush=True)
            subprocess.run(
                ["dagu", "--dagu-home", home, *arguments], check=True, env={"PATH": os.environ["PATH"]}
            )
        print(f"\nWeb UI: http://127.0.0.1:{web}")
        print(f"CLI:    DAGU_HOME={home} {Path(sys.executable).with_name('dagu')} history")
        print("Press Ctrl-C to stop.\n", flush=True)
        coordinator.wait()
    print("Stopped.")


if __name__ == "__main__":
    main()
