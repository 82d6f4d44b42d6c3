"""Arguments and figures that the paper's three experiments share."""

import argparse
import os
from pathlib import Path

from matplotlib.figure import Figure


def parser_for(description: str | None, data: bool) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("scratch"), help="folder for the plots")
    if data:
        folder = os.environ.get("BLOCKCUR_DATA")
        about = "folder of .npz matrices with the key A (default: $BLOCKCUR_DATA)"
        parser.add_argument("--data", type=Path, default=folder, required=not folder, help=about)
    return parser


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"paper-{name}.png"
    figure.savefig(path, dpi=72, pil_kwargs={"optimize": True})
    print(f"Plot: {path}\n")
