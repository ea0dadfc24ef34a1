"""An example loop controller, which uses only the public sockets."""
