"""What the benchmarks share: Markdown rows, and sections chosen on the command line."""

import sys


def row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def run_sections(*sections):
    for section in sections:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{section.__name__}")
            section()
