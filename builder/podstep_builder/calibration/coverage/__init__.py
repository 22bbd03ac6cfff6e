"""What the runs covered inside the trained ranges, in words and as checks for a replay."""
