"""Targets at known places, from a list to a folder of results.

target_files    the rows of a user's table, each read by itself
target_lists    the targets, from such a table, a name, a position or a run
target_work     batches of neighbouring targets, and the task that measures one
measure_store   the folder: its record, its paths, and the check on resuming
saved_targets   what it holds of the targets that are done
collecting      the tables of the whole list, and `region_files` for the telescope
measuring       `measure`, which does all of that
measured        `Measurements`, `open_measurements` and `is_measure_folder`
layouts         the columns and their units
"""
