"""Print, as Markdown, how many picks of clean real records each picker finds again in each messy form.

python -m benchmarks.messy_waveforms $LARZEH_DATA
"""

import argparse
from pathlib import Path

from benchmarks.messy_forms import FORMS, confirmed, near_fault, real_records, unmatched
from larzeh.pickers.registry import load_picker

MODELS = [
    "stream",
    "multitask",
    "stalta",
    "filterpicker",
    "filterpicker-noisy",
    "ar",
    "wavelet-ar",
    "stransform",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--forms", default="", help="only forms whose name holds this text")
    options = parser.parse_args()
    records = real_records(options.data)
    pickers = [load_picker(model) for model in options.models]
    clean = [confirmed(picker, [packet for record in records for packet in record]) for picker in pickers]
    print(f"| form, {len(records)} records | " + " | ".join(options.models) + " |")
    print("|---" * (len(pickers) + 1) + "|")
    print("| clean: picks | " + " | ".join(str(len(picks)) for picks in clean) + " |")
    for name, form in FORMS.items():
        if options.forms not in name:
            continue
        packets = [packet for record in records for packet in form.change(record)]
        cells = []
        for picker, expected in zip(pickers, clean, strict=True):
            picks = confirmed(picker, packets)
            kept = 1 - len(unmatched(expected, picks)) / max(len(expected), 1)
            at_fault = near_fault(unmatched(picks, expected, 0.5), records, form)
            cells.append(f"{kept:.0%}" + (f", {len(at_fault)} false" if at_fault else ""))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
