"""The private cluster, and installing the extension into any server."""
