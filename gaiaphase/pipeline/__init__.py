"""A search of many fields: the plan, the batch task, the run folder and the merge."""
