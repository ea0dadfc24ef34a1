"""The earlier name of `wfs_server.controller`, for programs that import it."""
