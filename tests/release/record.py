"""Record what a release gives and stores, in a new folder beside this file.

    PYTHONPATH=<a checkout of the release> python tests/release/record.py tests/release/<commit>

Leave HMJAX_QUICK_COMPILE and XLA_FLAGS unset, as users do.
Nothing in such a folder is ever edited: the tests hold today's code to every one of them.
"""

import gzip
import json
import os
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import signatures
import survey
import user_program


def write_facts(file, facts):
    """A line a fact, so that a search finds it."""
    file.parent.mkdir(exist_ok=True)
    lines = (f"{json.dumps(path)}: {json.dumps(value)}" for path, value in facts.items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_result(folder, name):
    """Gives, by pickle, the facts that the release itself loses in it."""
    make, lost = user_program.RESULTS[name], {}
    fresh = pickled(make())
    facts = survey.facts_of_result(make())
    write_facts(folder / "results" / f"{name}.json", facts)
    # Using a result fills its caches, which then go into its pickle too.
    for stored, file in {pickled(make()): f"{name}.used", fresh: name}.items():
        if b"hmjax" in stored:
            (folder / "pickles" / f"{file}.pickle.gz").write_bytes(gzip.compress(stored, mtime=0))
            opened = survey.facts_of_result(pickle.loads(stored))
            lost[file] = [path for path in facts if path not in opened]
    return lost


def record_results(folder):
    lost = {}
    (folder / "pickles").mkdir()
    for name in user_program.RESULTS:
        print(name, flush=True)
        lost |= record_result(folder, name)
    write_facts(folder / "pickles" / "lost_in_pickling.json", lost)
    shutil.copytree("studies", folder / "studies")


def pickled(result):
    """Empty if the release cannot pickle it.

    A study names its files in full. The working folder becomes `.///`, padded to the same length,
    since a pickle holds the length of each text.
    """
    here = os.fsencode(Path.cwd())
    try:
        return pickle.dumps(result).replace(here, b".".ljust(len(here), b"/"))
    except (pickle.PicklingError, AttributeError):
        return b""


def record_commands(folder):
    user_program.write_inputs()
    for name, command in user_program.COMMANDS.items():
        print(name, flush=True)
        write_facts(folder / "commands" / f"{name}.json", survey.facts_of_command(command, name))
    # One whole folder of a command, less its page and pictures, which are large.
    large = shutil.ignore_patterns("plots", "*.html")
    shutil.copytree("study", folder / "study_command", ignore=large)


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    write_facts(target / "defaults.json", signatures.defaults())
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        record_results(target)
        record_commands(target)
