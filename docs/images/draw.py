"""Draw the manual's pictures: run the vignettes, and keep small copies of some of their figures.

Usage: python docs/images/draw.py
"""

import runpy
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

FOLDER = Path(__file__).resolve().parent
# Each picture, and the vignette that saves it.
PICTURES = {
    "quickstart": "quickstart",
    "monetary_policy": "monetary_policy",
    "many_subjects_spread": "many_subjects",
    "smooth_trends": "smooth_trends",
    "source_separation": "source_separation",
    "changing_coupling_paths": "changing_coupling",
    "many_voxels_loadings": "many_voxels",
}

if __name__ == "__main__":
    for name, vignette in PICTURES.items():
        with TemporaryDirectory() as scratch, chdir(scratch):
            runpy.run_path(str(FOLDER.parents[1] / "vignettes" / f"{vignette}.py"), run_name="__main__")
            with Image.open(f"figures/{name}.png") as picture:
                small = picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(FOLDER / f"{name}.png", optimize=True)
