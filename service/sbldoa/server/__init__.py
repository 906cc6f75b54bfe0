"""The service: routes, streams and their fan-out. This is the only asynchronous part."""
