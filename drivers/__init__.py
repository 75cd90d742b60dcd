"""The `LockIn` protocol and its adapters. Nothing here imports Qt."""
