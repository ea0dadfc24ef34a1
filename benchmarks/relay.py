"""The least that any ZeroMQ daemon can do: take the newest frame, and publish a message of the size of the slopes."""

import sys

import msgpack
import zmq

frames, slopes = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUB)
frames.rcvhwm = 8
frames.subscribe(b"")
frames.connect(sys.argv[1])
slopes.bind(sys.argv[2])
while True:
    header, _ = frames.recv(), frames.recv(copy=False)
    if not frames.get(zmq.EVENTS) & zmq.POLLIN:
        slopes.send(msgpack.packb({"t_camera_ns": msgpack.unpackb(header)["t_ns"], "padding": bytes(2040)}))
