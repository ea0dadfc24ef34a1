"""Every message, defined once for both ends, and the clients. docs/protocol.md is the reference."""
