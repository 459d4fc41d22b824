"""A small HTTP proxy that answers chosen requests with an error, and passes the rest on to a server on loopback."""

import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Proxy(ThreadingHTTPServer):
    """`fault(kind, target)` gives None, "cut" for a dropped connection, or a status and a body."""

    def __init__(self, port=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.seen, self.fault = port, [], lambda kind, target: None
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


def s3_error(status, code, message="as the test asked"):
    return status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        kind = "LIST" if "list-type" in self.path else self.command
        self.server.seen.append((kind, self.path))
        if (fault := self.server.fault(kind, self.path)) == "cut":
            self.close_connection = True
            return
        if fault:
            status, content = fault
            headers = {"Content-Length": len(content)}
        else:
            upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
            upstream.request(self.command, self.path, body, dict(self.headers))
            response = upstream.getresponse()
            status, content, headers = response.status, response.read(), dict(response.getheaders())
            if headers.pop("Transfer-Encoding", None):
                headers["Content-Length"] = len(content)
            upstream.close()
        self.send_response_only(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

    def log_message(self, *arguments):
        pass
