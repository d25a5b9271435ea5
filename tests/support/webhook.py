"""A webhook on loopback that notes what is posted to it."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cret-token"


@contextlib.contextmanager
def webhook(status=200, hangs=False):
    released = threading.Event()

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            released.wait(60 if hangs else 0)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Hook) as server:
        server.posts, server.url = [], f"json://127.0.0.1:{server.server_port}/{SECRET}?rto=60"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        released.set()
        server.shutdown()
