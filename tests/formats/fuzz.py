"""Feeds damaged files to the readers. Each must give a result or an InputError: no other error, crash or hang.

    python -m tests.formats.fuzz text|coda|json|binary|r|images [--seconds 600] [--seed 0] [--out FOLDER]

A case depends only on its family, seed and number. Failing cases are saved under `--out`.
"""

import argparse
import contextlib
import multiprocessing
import pickle
import random
import resource
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from raybary.errors import InputError
from raybary.storage.formats import read_image, read_table
from tests.formats import samples

FAMILIES = {
    "text": lambda: [{"draws.csv": file} for file in samples.text_files()],
    "coda": lambda: [dict(zip(("CODAchain1.txt", "CODAindex.txt"), map(str.encode, samples.coda()), strict=True))],
    "json": lambda: [{"draws.json": file} for file in samples.json_files()],
    "binary": lambda: [{"draws.h5": file} for file in samples.binary_files()],
    "r": lambda: [{"draws.rds": file} for file in samples.r_files()],
    "images": lambda: [{"picture": file} for file in samples.image_files()],
}
WORDS = (
    *(bytes([byte]) for byte in b"\n\r\t ,;|\"'#.-+=:[]{}\\\x00\xff\xa0\x80e019"),
    *b'nan -inf NA 1e999 1e-999 99999999999999999999 -1 1,234 1.234 #N/A null true [] {} [[]] "" \\ud800'.split(),
    *b"chain draw weight .log_weight lp__ stepsize__ mu theta.1 theta[1,2] columns data names posterior".split(),
    *(word.encode() for word in ("\ufeff", "−", "\u00a0", "²", "٣", "\u2028", "\x1c", "\x0c", "9" * 5000, "[" * 2000)),
    *(b"\xff\xff\xff\x7f", b"\xff" * 8, b"\x00" * 8, b"# Adaptation terminated\n", b"# thin = 0\n"),
)
PATIENCE = 60  # seconds for one case
MEMORY = 4 * 2**30


def mutate(content, rng, keep_length):
    data = bytearray(content)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        at = rng.randrange(min(len(data), rng.choice((60, 300, 10**9, 10**9))) + 1)
        word, span = rng.choice(WORDS), rng.choice((1, 2, 5, 30, 200))
        match rng.randrange(3 if keep_length else 10):
            case 0:
                data[at : at + 1] = bytes([rng.randrange(256)])
            case 1:
                data[at : at + 1] = bytes(byte ^ 1 << rng.randrange(8) for byte in data[at : at + 1])
            case 2:
                data[at : at + len(word[:8])] = word[:8]
            case 3 | 4:
                data[at : at + rng.choice((0, span))] = word
            case 5:
                del data[at : at + span]
            case 6:
                del data[at:]
            case 7:
                data = data.replace(rng.choice(WORDS), word[:20], rng.choice((1, 3, 1000)))
            case 8:
                data[at:at] = data[rng.randrange(len(data) + 1) :][:span]
            case 9:
                rows = data.splitlines(keepends=True)
                data = bytearray().join(rng.choices(rows, k=rng.randrange(1, 6)) if rows else ())
    return bytes(data)


def make_case(family, originals, seed, number):
    rng = random.Random(f"{family} {seed} {number}")
    files = dict(rng.choice(originals))
    name = rng.choice(list(files))
    # Binary formats hold offsets, so most changes of length are refused at the door.
    files[name] = mutate(files[name], rng, keep_length=family in ("binary", "images") and rng.random() < 0.8)
    return files


def try_case(family, files, folder):
    """Whether the files were read. Anything but an InputError is raised."""
    for name, content in files.items():
        (folder / name).write_bytes(content)
    path = folder / next(iter(files))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        warnings.simplefilter("error", RuntimeWarning)  # an overflow or a NaN in arithmetic
        if family == "images":
            darkness = read_image(path)
            assert darkness.ndim == 2 and darkness.min() >= 0 and darkness.max() <= 1
        else:
            table = pickle.loads(pickle.dumps(read_table(path, label=path.name, weight_column=True))).checked()
            assert table.names is None or len(set(table.names)) == table.values.shape[1]
            assert sum(table.chains) in (0, len(table.values)) and table.locate(len(table.values) - 1)
        return True
    return False


def keep(options, originals, number, cause):
    folder = options.out / f"{options.family}-{options.seed}-{number}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in make_case(options.family, originals, options.seed, number).items():
        (folder / name).write_bytes(content)
    print(f"{folder}: {cause}", flush=True)


def work(options, originals, deadline, counts):
    """`counts` are the cases begun, read and failed. They outlive a crash."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    seen = set()
    with tempfile.TemporaryDirectory() as folder:
        while time.time() < deadline:
            counts[0] += 1
            try:
                files = make_case(options.family, originals, options.seed, counts[0])
                counts[1] += try_case(options.family, files, Path(folder))
            except Exception as error:
                counts[2] += 1
                frame = traceback.extract_tb(error.__traceback__)[-1]
                if (kind := (frame.filename, frame.lineno, repr(error)[:50])) not in seen:
                    seen.add(kind)
                    keep(options, originals, counts[0], f"{error!r:.200} at {frame.filename}:{frame.lineno}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(tempfile.gettempdir()) / "raybary-fuzz")
    options = parser.parse_args()
    originals, deadline = FAMILIES[options.family](), time.time() + options.seconds
    context = multiprocessing.get_context("spawn")
    counts = context.Array("q", 3, lock=False)
    while time.time() < deadline:
        worker = context.Process(target=work, args=(options, originals, deadline, counts))
        worker.start()
        last = None
        while worker.is_alive() and counts[0] != last:
            last = counts[0]
            worker.join(PATIENCE)
        if worker.exitcode != 0:
            counts[2] += 1
            keep(options, originals, counts[0], "hang" if worker.is_alive() else f"exit status {worker.exitcode}")
            worker.kill()
            worker.join()
    print(f"{options.family}: {counts[0]:,} cases, {counts[1]:,} read, {counts[2]:,} failures")
    return int(counts[2] > 0)


if __name__ == "__main__":
    sys.exit(main())
