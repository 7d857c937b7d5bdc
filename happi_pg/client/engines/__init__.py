"""The two places where a client can have the engine run: in the server, through the extension, or in itself."""
