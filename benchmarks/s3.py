"""moto's S3 server on loopback, in a process of its own, holding copies of some folders."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import s3fs


@contextlib.contextmanager
def bucket_with(folders):
    """Yields the bucket's URL and the storage options that reach it."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        for _ in range(300):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        access = {"key": "dummy", "secret": "dummy", "endpoint_url": f"http://127.0.0.1:{port}"}
        system = s3fs.S3FileSystem(**access)
        system.mkdir("bench")
        for folder in folders:
            for file in filter(os.path.isfile, folder.rglob("*")):
                system.pipe_file(f"bench/{file.relative_to(folder.parent)}", file.read_bytes())
        yield "s3://bench", access
    finally:
        server.terminate()
        server.wait()
