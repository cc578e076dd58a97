import argparse
import warnings
from pathlib import Path

import torchfclust as tfc
from scripts import paper_studies
from scripts.paper_studies import doppler, measured

STUDIES = {
    "table1": lambda options: doppler.table_1(options.sets or 20),
    "table2": lambda options: doppler.table_2(options.sets or 5),
    "table3": lambda options: doppler.table_3(),
    "table4": lambda options: doppler.table_4(options.sets or 50),
    "yeast": lambda options: measured.yeast(options.data, options.sets or 5),
    "spatial": lambda options: measured.spatial(options.data),
}

parser = argparse.ArgumentParser(description=paper_studies.__doc__)
parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
parser.add_argument("--data", type=Path, help="the folder with the yeast and Canadian files")
parser.add_argument("--sets", type=int, help="simulated data sets for each figure")
options = parser.parse_args()
if options.data is None and {"yeast", "spatial"} & set(options.only):
    parser.error("yeast and spatial need --data")
warnings.simplefilter("ignore", tfc.Notice)
for name in options.only:
    print(f"\n## {name}\n", flush=True)
    STUDIES[name](options)
