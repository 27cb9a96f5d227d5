"""The coordination methods. Each is an immutable options object and a run; see `base`."""
