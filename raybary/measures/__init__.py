"""What can be averaged: a table, a sampler, a grid, or a deferred call that makes one."""
