"""Tables of snapshots and of input signals."""
