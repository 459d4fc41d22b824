"""One measure's part of a round, as pure functions. They know nothing of threads, actors or storage."""
