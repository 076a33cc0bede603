"""Targets at known places, from a list to a folder of results. `detect.target` has the statistics.

    target_lists ──▶ measuring ──▶ target_work (Dask) ──▶ measure_store ──▶ collecting ──▶ measured

`measured` has `Measurements`, `open_measurements` and `is_measure_folder`.
"""
