"""Write docs/gallery.md, and the pictures of the bundled runs that the arguments name, or of all.

Runs are kept in results/gallery, and one that has finished there is not repeated.
"""

import base64
import io
import re
import sys
from pathlib import Path

from PIL import Image, ImageChops

import jumpset
from jumpset.study.inputs.bundled import bundled_runs, description

DOCS = Path(__file__).parents[1] / "docs"
#: The first picture whose title holds one of these words is taken, or else the first of all.
PREFERRED = ("shape", "deformed", "schedule")


def picture(name):
    folder = Path("results", "gallery", name)
    print(name, jumpset.run(name, out=folder, resume=True), flush=True)
    found = re.findall(r'alt="([^"]*)" src="[^,]*,([^"]*)', (folder / "report.html").read_text())
    preferred = [data for word in PREFERRED for title, data in found if word in title.lower()]
    image = Image.open(io.BytesIO(base64.b64decode([*preferred, found[0][1]][0]))).convert("RGB")
    image = image.crop(ImageChops.invert(image).getbbox())
    image.thumbnail((640, 420))
    image.quantize(128).save(DOCS / "gallery" / f"{name}.png", optimize=True)


def main():
    (DOCS / "gallery").mkdir(exist_ok=True)
    rows = [
        f"| `jumpset run {name}`<br>{description(path)} | ![{name}](gallery/{name}.png) |\n"
        for name, path in bundled_runs().items()
    ]
    (DOCS / "gallery.md").write_text(
        "# Gallery\n\nEach bundled run, with a picture from its report. `jumpset new NAME` copies "
        "one to start from.\n\n| run | result |\n|---|---|\n" + "".join(rows)
    )
    for name in sys.argv[1:] or bundled_runs():
        picture(name)


if __name__ == "__main__":
    main()
