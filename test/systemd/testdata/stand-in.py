"""Stands in for a server that the manual names.

Each argument is a sign of life to give: http:PORT, https:PORT or file:PATH.
It also says by sd_notify that it is ready, and alive.
"""
import http.server
import os
import pathlib
import signal
import socket
import ssl
import sys
import threading
import time


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    def server_bind(self):
        # The library would look the host's name up, and test hosts have no name server.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)


def notify(message):
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(message, "\0" + address[1:] if address[0] == "@" else address)


signal.signal(signal.SIGHUP, signal.SIG_IGN)
for sign in sys.argv[1:]:
    kind, where = sign.split(":", 1)
    if kind == "file":
        pathlib.Path(where).parent.mkdir(parents=True, exist_ok=True)
        pathlib.Path(where).touch()
        continue
    server = Server(("", int(where)), Handler)
    if kind == "https":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain("/etc/stand-in.pem", "/etc/stand-in.key")
        server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()

notify(b"READY=1")
while True:
    time.sleep(0.2)
    notify(b"WATCHDOG=1")
