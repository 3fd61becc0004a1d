"""One module for each command, found by its name. It has two things:

    ANSWER = "risk.json"  # the file by which `ecotone report` knows the command's results

    def blocks(stored: Stored) -> list[Block]: ...

`blocks` gives the middle of the page: pictures and tables (`pages/blocks.py`), from the files
alone (`pages/stored.py`). The sentence, warnings, model and command line are put around them.
"""
