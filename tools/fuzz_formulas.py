"""Any text must be read, or refused with an InputError. Needs atheris.

python tools/fuzz_formulas.py -max_total_time=120
"""

import sys
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["ecotone"]):
    from ecotone.errors import InputError
    from ecotone.formulas.expression import density, evaluate
    from ecotone.formulas.parser import parse
    from ecotone.formulas.terms import expand, separate

# Bytes above 127 stand for whole tokens, so that the fuzzer gets past the tokeniser.
WORDS = "sin( max( where( random( mod( not and or ** <= == 1e308 0,5 .5 π ² ⁻ − √ u x t ) , ( ٣ ½"
TOKENS = WORDS.split()


def one(data: bytes) -> None:
    text = "".join(chr(b) if b < 128 else f"{TOKENS[b % len(TOKENS)]} " for b in data)
    with suppress(InputError):
        tree = parse(text, "key", ["u"], density)
        evaluate(tree, lambda node: None if node.args else 0.5)
        for term in expand(tree):
            separate(term)


if __name__ == "__main__":
    atheris.Setup(sys.argv, one)
    atheris.Fuzz()
