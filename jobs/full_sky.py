#!/usr/bin/env python
"""Search every field that a catalogue covers: `python jobs/full_sky.py CATALOG --out DIR`.

This is `gaiaphase search` as a script to hand to a batch system, and takes the same options.
With --report it ends with the lists and the report; of shards, the one that completes the run
writes them. Submit the same command again to resume. See docs/clusters.md.
"""

from gaiaphase.cli.app import run_alone
from gaiaphase.cli.searching import search

if __name__ == "__main__":
    run_alone(search)
