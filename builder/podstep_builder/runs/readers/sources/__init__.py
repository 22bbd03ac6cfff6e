"""From what files hold to a `Source`: which runs, which fields, and each run checked."""
