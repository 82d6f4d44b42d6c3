"""moto's S3 server on loopback, keeping its own account of requests and failing on demand."""

import contextlib
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field

import boto3
from moto.server import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.wrappers import Request, Response

KEY = "DUMMYKEY4TESTS"
SECRET = "dummy/secret+4tests"
TOKEN = "dummy-token-4tests"
ENVIRONMENT = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
"""For every process that talks to the server."""
_CODES = {403: "AccessDenied", 503: "ServiceUnavailable"}


@dataclass(frozen=True)
class Served:
    """`method` is LIST for a listing, whose `key` is its prefix."""

    method: str
    key: str
    status: int
    size: int


@dataclass
class S3:
    endpoint: str = ""
    requests: list[Served] = field(default_factory=list)
    fault: Callable[[Request], int | None] = lambda request: None
    """Sees each request first, and may give a status to refuse it with."""

    @property
    def options(self):
        return {"key": KEY, "secret": SECRET, "token": TOKEN, "endpoint_url": self.endpoint}

    def connect(self):
        return boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            aws_access_key_id=KEY,
            aws_secret_access_key=SECRET,
            region_name="us-east-1",
        )

    def new_bucket(self):
        name = f"bucket-{uuid.uuid4().hex[:8]}"
        self.admin.create_bucket(Bucket=name)
        return f"s3://{name}"

    def keys(self, bucket):
        pages = self.admin.get_paginator("list_objects_v2").paginate(Bucket=bucket[5:])
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def read(self, bucket, key):
        return self.admin.get_object(Bucket=bucket[5:], Key=key)["Body"].read()

    def write(self, bucket, key, data):
        self.admin.put_object(Bucket=bucket[5:], Key=key, Body=data)

    def remove_bucket(self, bucket):
        objects = [{"Key": key} for key in self.keys(bucket)]
        self.admin.delete_objects(Bucket=bucket[5:], Delete={"Objects": objects})
        self.admin.delete_bucket(Bucket=bucket[5:])


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextlib.contextmanager
def serving(application):
    """The URL of a WSGI application, served by threads of this process."""
    server = make_server("127.0.0.1", 0, application, threaded=True, request_handler=_Quiet)
    thread = threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True)
    thread.start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        thread.join()


@contextlib.contextmanager
def s3_server():
    s3 = S3()
    moto = create_backend_app("s3")
    one_at_a_time = threading.Lock()

    def application(environ, start_response):
        request = Request(environ, shallow=True)
        if status := s3.fault(request):
            Request(environ).get_data()
            # Real servers also quote the request's credentials in some refusals.
            quoted = request.headers.get("X-Amz-Security-Token")
            body = f"<Error><Code>{_CODES[status]}</Code><Message>No: {quoted}</Message></Error>"
            response = Response(body, status)
        else:
            with one_at_a_time:  # moto's backend is not thread-safe.
                response = Response.from_app(moto, environ, buffered=True)
        method = request.method
        key = request.path[1:].partition("/")[2]
        if "list-type" in request.args:
            method = "LIST"
            key = request.args.get("prefix", "")
        s3.requests.append(Served(method, key, response.status_code, len(response.get_data())))
        return response(environ, start_response)

    with serving(application) as s3.endpoint:
        s3.admin = s3.connect()
        yield s3
