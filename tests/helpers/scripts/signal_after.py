"""`signal_after.py SIGNAL N ARGUMENTS`: jumpset, whose last rank gets SIGNAL in iteration N."""

import os
import signal
import sys

from jumpset.cli import main
from jumpset.study.outputs.run_journal import RunJournal

name, iteration = sys.argv[1:3]
del sys.argv[1:3]
show = RunJournal.show


def show_and_signal(journal, row):
    show(journal, row)
    if len(journal.history) == int(iteration) and journal.team.rank == journal.team.size - 1:
        os.kill(os.getpid(), signal.Signals[name])


RunJournal.show = show_and_signal
main()
