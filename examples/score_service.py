"""Serve a saved model over HTTP on loopback, from several worker processes.

    python examples/score_service.py model.json --port 8000 --workers 2
    curl -d '{"pretest": 0.5, "program": "online", "school": 3}' http://127.0.0.1:8000

A POST holds one row as a JSON object, or lists of values for many rows. This shows how a scorer
is shared between processes; in production, call it from your own web framework.
"""

import argparse
import json
import multiprocessing
import signal
import socket
import sys
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

import numpy as np

import mixedord as mo

MAX_BYTES = 10_000_000


def as_json(value: Any) -> Any:
    """JSON has no arrays of NumPy's, and no NaN."""
    if isinstance(value, np.ndarray):
        return [as_json(item) for item in value.tolist()]
    return value if value == value else None


def serve(listener: socket.socket, score: Callable[[Any], dict[str, Any]]) -> None:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_POST(self) -> None:
            try:
                size = int(self.headers.get("Content-Length", 0))
                if not 0 < size <= MAX_BYTES:
                    raise ValueError(f"The request must have 1 to {MAX_BYTES:,} bytes.")
                found = score(json.loads(self.rfile.read(size)))
                status, answer = 200, {name: as_json(value) for name, value in found.items()}
            except ValueError as error:  # bad JSON, or a mo.DataError that says what is wrong
                status, answer = 400, {"error": str(error)}
            body = json.dumps(answer).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the workers
    server = HTTPServer(listener.getsockname(), Handler, bind_and_activate=False)
    server.socket = listener
    server.serve_forever()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="a file from fit.save()")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    score = mo.load(arguments.model).scorer()
    with socket.create_server(("127.0.0.1", arguments.port)) as listener:
        # Daemons end with this process. Each gets the scorer by fork or by pickle.
        workers = [
            multiprocessing.Process(target=serve, args=(listener, score), daemon=True)
            for _ in range(arguments.workers)
        ]
        for worker in workers:
            worker.start()
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, lambda *_: sys.exit())
        print(f"Listening on http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
        for worker in workers:
            worker.join()


if __name__ == "__main__":
    main()
